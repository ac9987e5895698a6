// @ts-check
// The candidates that a click on an element of the grid can add, as records of the candidates table.

import { formatTitle } from "./elements.js";

/** @import { Element } from "./types.js" */
/** @typedef {Record<string, string | number>} CandidateRecord */
/** @typedef {{ title: string, record: CandidateRecord }} CandidateChoice */

const SWITCHED_TABLES = ["line", "trafo", "trafo3w"];
/** @type {Record<string, string>} */
const KIND_TITLES = {
  remote: "Remote switch",
  disconnector: "Disconnector",
  recloser: "Recloser",
  fuse: "Fuse",
  tie: "Tie",
  line: "Line",
  trafo: "Transformer",
  renewal: "Renewal",
  spare: "Spare",
  unit: "Generator",
  battery: "Battery",
};
/** @type {Record<string, string>} */
export const PROMPTS = {
  cost: "Capital cost",
  failure_rate_factor: "Factor on its failure rate, such as 0.2",
  repair_hours: "Repair time with the spare, hours",
  p_mw: "Power, MW",
  max_e_mwh: "Energy, MWh",
  length_km: "Length, km",
  std_type: "Standard type",
};
/** @type {Record<string, string[]>} */
const COLUMNS_BY_KIND = {
  renewal: ["failure_rate_factor"],
  spare: ["repair_hours"],
  unit: ["p_mw"],
  battery: ["p_mw", "max_e_mwh"],
};

/**
 * Return the columns whose values the user is asked for.
 * @param {CandidateRecord} record
 */
export function listPromptedColumns({ kind, to_bus: toBus }) {
  const branchColumn = kind === "trafo" ? "std_type" : "length_km";
  return ["cost", ...(toBus === undefined ? (COLUMNS_BY_KIND[kind] ?? []) : [branchColumn])];
}

/**
 * Return the candidates for a clicked element.
 * @param {Element & { bus?: number }} part
 * @param {{ endBus?: string, startBus?: Element | null, isInService: boolean }} context `endBus` is the clicked
 *   end of a branch, and `startBus` the bus at which the user began a new branch.
 * @returns {CandidateChoice[]}
 */
export function listCandidateChoices(part, { endBus, startBus, isInService }) {
  const { element, index } = part;
  /** @type {(kinds: string[], location: CandidateRecord, suffix?: string) => CandidateChoice[]} */
  const createChoices = (kinds, location, suffix = "") =>
    kinds.map((kind) => ({ title: KIND_TITLES[kind] + suffix, record: { kind, ...location } }));

  if (element === "bus" && startBus && startBus.index !== index) {
    const ends = { bus: startBus.index, to_bus: index };
    return createChoices(["tie", "line", "trafo"], ends, ` from ${formatTitle(startBus)}`);
  }
  if (element === "switch") return [{ title: "Remote control", record: { kind: "remote", element, index } }];
  if (!SWITCHED_TABLES.includes(element)) {
    const bus = element === "bus" ? index : part.bus;
    return bus === undefined ? [] : createChoices(["unit", "battery"], { bus });
  }
  if (!isInService) return element === "line" ? createChoices(["tie"], { element, index }) : [];
  const end = endBus ? { element, index, bus: endBus } : /** @type {CandidateRecord} */ ({ element, index });
  return [
    ...createChoices(
      ["remote", "disconnector", "recloser", "fuse"],
      end,
      endBus ? " at this end" : " at the supply end",
    ),
    ...createChoices(["renewal", "spare"], { element, index }),
    ...createChoices([element === "line" ? "line" : "trafo"], { element, index }, " in parallel"),
  ];
}
