// The editor of a grid study: the picture of the grid, and the tables that the chosen analysis takes.

import { computed, nextTick, onBeforeUnmount, ref, shallowRef, watch } from "/vendor/vue.js";
import { api, chooseFiles, download, unmarked, upload } from "../api.js";
import { figure, section, setAt } from "../data.js";
import SidePanel from "../editor/side-panel.js";
import { requireCommitted } from "../panels/commit.js";
import { analysesOf, ask, askChoice, say, showMenu, store, waiting } from "../shell/store.js";
import ElementPanel, { isRemoteTime } from "./components/element-panel.js";
import GridView from "./components/grid-view.js";
import { convertBusCells, createBusCodec } from "./logic/bus-names.js";
import { listCandidateChoices, listPromptedColumns, PROMPTS } from "./logic/candidates.js";
import { formatTitle, getRowKey, indexElements, isInService, toggleState, updateVariant } from "./logic/elements.js";
import Series from "./series.js";
import Sheet, { knownAs, widened } from "./sheet.js";
import { HINTS, LISTS } from "./tables.js";

const [PICTURE, SCHEMES, PERFECT] = ["", "protection", "perfect"];
const BUS_INDEX_TABLES = [SCHEMES, "candidates"];
const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#f0e442"];

export default {
  components: { ElementPanel, GridView, Series, Sheet, SidePanel },
  props: ["session", "place", "lit", "figures"],
  emits: ["enter"],
  setup(props, { emit }) {
    const { session } = props;
    const [sheet, tab, sideTab] = [ref(), ref(PICTURE), ref("Options")];
    const [grid, selected] = [shallowRef(null), shallowRef(null)];
    const content = computed(() => session.content);
    const allTables = [...new Map(analysesOf("grid").flatMap(({ tables }) => tables.map((table) => [table.keyword, table]))).values()];
    const isUsed = (keyword) => session.analysis.tables.some((table) => table.keyword === keyword);
    const hasData = (keyword) => Boolean(content.value.tables?.[keyword]?.rows.length || content.value.files?.[keyword]);
    const tables = computed(() => allTables.filter(({ keyword }) => isUsed(keyword) || hasData(keyword)));
    const table = computed(() => tables.value.find(({ keyword }) => keyword === tab.value));
    const known = (keyword) => allTables.find((each) => each.keyword === keyword).columns;
    const problemsOf = (keyword) => session.problems.filter((problem) => problem.table === keyword);
    const ownProblems = computed(() => problemsOf(tab.value));

    const notices = computed(() => (session.checked?.notices ?? []).filter((notice) => notice.table === tab.value));

    // Tables can change the picture too, but are not asked about while one types in them.
    let drawn = {};
    watch([content, table], async () => {
      const { grid: file, tables: { failures, switches } = {} } = content.value;
      const [before, now] = [drawn, { file: JSON.stringify(file), tables: JSON.stringify([failures, switches]) }];
      if (now.file === before.file && (table.value || now.tables === before.tables)) return;
      drawn = now;
      // Bus labels of the previous grid must not be applied to the tables of the new one.
      if (now.file !== before.file) grid.value = null;
      await session.save();
      const picture = await api("GET", `models/${session.id}/grid`);
      if (drawn === now) grid.value = picture;
    }, { immediate: true });

    function setTable(keyword, next, note) {
      const { title } = allTables.find((each) => each.keyword === keyword);
      session.edit(`${title}: ${note}`, (changed) => (section(changed.content, "tables")[keyword] = next));
    }

    const busCodec = computed(() => createBusCodec(grid.value?.bus_names ?? []));
    const hasBusIndices = computed(() => BUS_INDEX_TABLES.includes(tab.value));
    const convertBuses = (cells, convert) => (hasBusIndices.value ? convertBusCells(cells, (heading) => knownAs(heading, known(tab.value))?.name, convert) : cells);
    const displayedTable = computed(() => convertBuses(widened(content.value.tables?.[tab.value], known(tab.value)), busCodec.value.format));
    const setDisplayedTable = (next, note) => setTable(tab.value, convertBuses(next, busCodec.value.parse), note);

    const fetchSeries = ({ name, digest }, key, keyword = tab.value) =>
      api("GET", `models/${session.id}/grid/series/${keyword}?${new URLSearchParams({ name: unmarked(name), digest: unmarked(digest), key })}`);

    /** Return whether the pasted `file` should be used. Throw if it holds no series. */
    async function confirmPastedSeries(keyword, file) {
      const series = await waiting("Reading the pasted text…", fetchSeries(file, "", keyword)).catch((error) => {
        throw new Error(`The pasted text is no time series, so nothing was changed.\n${error.message}`);
      });
      const current = content.value.files?.[keyword];
      const lines = [`The pasted text has ${series.keys.length} series of ${series.step_count} steps.`];
      return !current || (await askChoice(`Replace ${current.name}?`, lines, ["Replace it"])) === 0;
    }

    async function load(pasted) {
      const { keyword, title, columns } = table.value;
      const files = pasted ?? (await chooseFiles());
      if (!files.length) return;
      const { notices, ...read } = await waiting(`Reading ${files[0].name}…`, upload(`tables/${keyword}`, files));
      if (pasted && !(await confirmPastedSeries(keyword, read))) return;
      if (notices.length) say(notices.join("\n"), true);
      if (columns.length) setTable(keyword, read, `Load ${files[0].name}`);
      else session.edit(`${title}: Load ${files[0].name}`, (changed) => (section(changed.content, "files")[keyword] = read));
    }

    const use = (isOn) => session.edit(`${table.value.title}: ${isOn ? "Use" : "Do not use"} the file`, (changed) => (changed.content.files[tab.value].is_used = isOn));
    const fetchFile = () => requireCommitted(session, "exported").then(() => download(`models/${session.id}/files/${tab.value}?revision=${session.revision}`));
    const detach = () => session.edit(`${table.value.title}: Remove the file`, (changed) => delete changed.content.files[tab.value]);

    async function replaceGrid() {
      const files = await chooseFiles();
      if (!files.length) return;
      await requireCommitted(session, "given another grid");
      const before = session.document;
      const { notices, content, setup } = await waiting(`Reading ${files[0].name}…`, upload(`models/${session.id}/grid?revision=${session.revision}`, files));
      if (session.document !== before) throw new Error("The study changed meanwhile. Choose the file again.");
      if (notices.length) say(notices.join("\n"), true);
      session.edit(`Take the grid from ${files[0].name}`, (changed) => Object.assign(changed, { content, setup }));
    }

    /** The rows of a table as records, and the table again with other records. Two columns may share a name, so a row keeps its cells. */
    function recordsOf(keyword) {
      const { columns, rows } = widened(content.value.tables?.[keyword], known(keyword));
      const names = columns.map((heading) => knownAs(heading, known(keyword))?.name ?? "");
      const cellsOf = (record) => record.cells ?? names.map((name, at) => (names.indexOf(name) === at ? String(record[name] ?? "") : ""));
      const recordOf = (cells) => ({ ...Object.fromEntries(names.map((name) => [name, cells[names.indexOf(name)]])), cells });
      return { names, tableOf: (records) => ({ columns, rows: records.map(cellsOf) }), records: rows.map(recordOf) };
    }

    /** Return, for each row of the current table `keyword`, the keys of the elements that the library resolves it to. */
    async function fetchRowKeys(keyword) {
      for (;;) {
        await session.save();
        if (session.unsaved.length) throw new Error("The study is not saved yet, so its rows cannot be looked up.");
        const before = content.value;
        if (!before.tables?.[keyword]?.rows.length) return [];
        const rowKeys = await api("GET", `models/${session.id}/grid/rows/${keyword}?revision=${session.revision}`);
        if (content.value === before) return rowKeys;
      }
    }

    const createRecord = ({ element, index, label }) => ({ element, index, name: unmarked(label) });

    async function listElements(keyword, wanted = LISTS[keyword].of(grid.value)) {
      const rowKeys = await fetchRowKeys(keyword);
      const { records, tableOf } = recordsOf(keyword);
      const listedKeys = new Set(rowKeys.flat());
      const added = [...new Map(wanted.map((each) => [getRowKey(each), each])).values()].filter((each) => !listedKeys.has(getRowKey(each)));
      if (added.length) setTable(keyword, tableOf([...records, ...added.map(createRecord)]), "Add rows for elements");
      return [...rowKeys, ...added.map((each) => [getRowKey(each)])];
    }

    async function goToRow(keyword, row) {
      tab.value = keyword;
      await nextTick();
      if (row >= 0) sheet.value?.goTo(row);
    }

    async function editRow(keyword, part) {
      const rowKeys = await listElements(keyword, [part]);
      goToRow(keyword, rowKeys.findIndex((keys) => keys.includes(getRowKey(part))));
    }

    async function setSwitchingHours(part, cell) {
      const row = (await fetchRowKeys("switches")).findIndex((keys) => keys.includes(part.name));
      const { names, records, tableOf } = recordsOf("switches");
      const next = tableOf(row < 0 ? [...records, createRecord(part)] : records);
      next.rows.at(row)[names.indexOf("switching_hours")] = cell;
      setTable("switches", next, `Set the remote control of ${part.name}`);
    }

    const setVariant = (note, variant) => session.edit(note, (changed) => setAt(changed.content, ["variant"], variant));
    const variantChanges = computed(() => Object.entries(content.value.variant ?? {}).flatMap(([listName, keys]) => keys.map((key) => {
      const states = key.startsWith("switch:") ? ["closed", "open"] : ["in service", "out of service"];
      const title = `${elements.value.has(key) ? formatTitle(elements.value.get(key)) : key} ${states[listName === "in_service" ? 0 : 1]}`;
      return { title, revert: () => setVariant(`Revert ${title}`, updateVariant(content.value.variant, key)) };
    })));

    function createToggleAction(part) {
      const [isOn, subject] = [isInService(content.value.variant, part), formatTitle({ ...part, name: getRowKey(part) })];
      const circuits = elements.value.has(`${getRowKey(part)}#2`) ? "all circuits of " : "";
      const title = part.element === "switch" ? `${isOn ? "Open" : "Close"} ${subject}` : isOn ? `Take ${circuits}${subject} out of service` : `Put ${circuits}${subject} into service`;
      return { title, run: () => setVariant(title, toggleState(content.value.variant, part)) };
    }

    // The library says which scheme each end has, since rows for a bus, a branch or an end may overlap.
    const schemeNames = computed(() => [...new Set(Object.values(session.checked?.ends ?? {}))].filter((name) => name !== PERFECT).sort());
    const colourOf = (name) => (name === PERFECT ? "#aab3bc" : COLOURS[schemeNames.value.indexOf(name) % COLOURS.length]);
    const schemes = computed(() => schemeNames.value.map((name) => ({ name, color: colourOf(name) })));

    function schemeItems(place, what) {
      const wanted = { element: "", index: "", name: "", bus: "", ...place };
      const assign = async (scheme) => {
        const rowKeys = await fetchRowKeys(SCHEMES);
        const { records, tableOf } = recordsOf(SCHEMES);
        const others = records.filter((_, row) => !rowKeys[row].includes(`${wanted.element}:${wanted.index}@${wanted.bus}`));
        setTable(SCHEMES, tableOf(scheme ? [...others, { ...wanted, scheme: unmarked(scheme) }] : others), `${scheme ?? "No scheme"} for ${what}`);
      };
      const schemes = store.models.filter(({ kind, is_archived }) => kind === "protection" && !is_archived);
      return [
        `Scheme for ${what}`,
        ...schemes.map(({ name }) => ({ title: name, run: () => assign(name) })),
        !schemes.length && "This project has no scheme yet. Draw one, or open a bundled one.",
        { title: "Perfect: always clears", run: () => assign(PERFECT) },
        { title: "None of its own", run: () => assign(null) },
      ];
    }

    const elements = computed(() => (grid.value ? indexElements(grid.value) : new Map()));
    const selectedElement = computed(() => elements.value.get(selected.value));
    function selectElement(name) {
      selected.value = name;
      if (name) sideTab.value = "Element";
    }

    /** Return the elements attached to `part`: those at a bus, the switches of a branch, or the branch and bus of a switch. */
    function listNeighbors(part) {
      const { branches, sources, switches, loads } = grid.value;
      const injections = [...sources, ...loads].filter(({ bus }) => bus === part.bus);
      const neighbors = part.element === "bus" ? [...injections, ...branches.filter(({ buses }) => buses.includes(part.bus))]
        : part.buses ? [...switches.filter(({ branch }) => branch === part.name), ...part.buses.map((bus) => elements.value.get(`bus:${bus}`))]
        : [part.branch ? elements.value.get(part.branch) : null, elements.value.get(`bus:${part.bus}`), ...(part.branch ? [] : injections)];
      return neighbors.filter((each) => each && each.name !== part.name);
    }

    /** Return the menu items that lead to the table rows of `parts`. */
    function listRowActions(parts) {
      const listItems = (keyword, words, accepts) =>
        (isUsed(keyword) ? parts.filter(accepts) : []).map((each) => ({ title: `${words} of ${formatTitle(each)}`, run: () => editRow(keyword, each) }));
      const isLoad = (each) => grid.value.loads.some(({ name }) => name === each.name);
      return [
        ...listItems("switches", "Switch data", (each) => each.element === "switch"),
        ...listItems("failures", "Failure data", (each) => !isLoad(each) && (each.element !== "switch" || each.buses || isUsed("switches"))),
        ...listItems("customers", "Customers", isLoad),
      ];
    }

    /** Ask for the candidate's values, with those of the last row of its kind as defaults, and append it. */
    async function addCandidate({ title, record }) {
      const previous = recordsOf("candidates").records.findLast(({ kind }) => kind === record.kind);
      const values = {};
      for (const column of listPromptedColumns(record)) {
        const answer = await ask(`${title}: ${PROMPTS[column]}`, previous?.[column] ?? "");
        if (answer === null) return;
        values[column] = unmarked(answer);
      }
      const { records, tableOf } = recordsOf("candidates");
      setTable("candidates", tableOf([...records, { ...record, ...values }]), `Add ${record.kind}`);
      say(`The candidate is row ${records.length + 2} of the table Candidates.`);
    }

    // The first bus of a new branch, until the next click on the grid.
    let startBus = null;
    function listCandidateActions(part, endBus, pendingBus) {
      if (session.analysis.name !== "plan") return [];
      const choices = listCandidateChoices(part, { endBus, startBus: pendingBus, isInService: appearance.value.isInService(part) });
      function startBranch() {
        startBus = part;
        say("Click the bus at the other end.");
      }
      return [
        choices.length > 0 && "Add a candidate",
        ...choices.map((choice) => ({ title: choice.title, run: () => addCandidate(choice) })),
        part.element === "bus" && { title: "Tie, line or transformer from here…", run: startBranch },
      ];
    }

    function click(event) {
      const pendingBus = startBus;
      startBus = null;
      const dataset = event.target.closest("[data-component]")?.dataset ?? {};
      selectElement(dataset.component);
      const part = selectedElement.value;
      if (!part) return;
      const { sources, switches, loads } = grid.value;
      // A switch on a branch also stands for that end of the branch.
      const isOnBranch = part.branch && part.branch !== part.name;
      const [component, bus] = isOnBranch ? [elements.value.get(part.branch), String(part.bus)] : [part, dataset.bus];
      const { element, index, buses } = component;
      const title = formatTitle(component);
      const scheme = bus ? appearance.value.getScheme(component.name, bus)?.name : null;
      const schemes = !isUsed(SCHEMES) ? [] : bus ? schemeItems({ element, index, bus }, `${title} at bus ${busCodec.value.format(bus)}`)
        : element === "bus" ? schemeItems({ bus: index }, `all ends at ${title}`)
        : buses ? schemeItems({ element, index }, `all ends of ${title}`) : [];
      // One symbol stands for all the units, or all the loads, at a bus.
      const parts = [sources, loads].find((list) => list.some(({ name }) => name === part.name))?.filter(({ bus }) => bus === part.bus) ?? [part];
      const attached = element === "bus" ? loads.filter(({ bus }) => bus === index)
        : isOnBranch ? [component] : switches.filter((each) => each.branch === part.name && each.name !== part.name && !bus);
      showMenu(event, [
        ...listRowActions(parts),
        ...(element === "bus" ? [] : parts.map(createToggleAction)),
        ...listRowActions(attached).filter((item) => isOnBranch || !item.title.startsWith("Failure")),
        scheme && scheme !== PERFECT && { title: `Open ${scheme}`, run: () => emit("enter", { link: scheme }) },
        ...listCandidateActions(part, dataset.bus, pendingBus),
        ...schemes,
      ]);
    }

    const closeMenu = ({ target }) => target.closest?.(".menu") || (store.menu = null);
    addEventListener("pointerdown", closeMenu, true);
    onBeforeUnmount(() => removeEventListener("pointerdown", closeMenu, true));

    // A device or a failure to clear is named after its branch or bus: "relay:line:3@5:main".
    const named = computed(() => new Set((props.lit?.names ?? []).flatMap((name) => [name, ...(name.match(/[a-z_3]+:\d+(#\d+)?/g) ?? [])])));
    const litNames = computed(() => new Set([...named.value, ...(grid.value?.loads ?? []).filter(({ name }) => named.value.has(name)).map(({ bus }) => `bus:${bus}`)]));
    const litRows = shallowRef([]);
    watch([named, tab, content], async (_, __, onCleanup) => {
      let isCurrent = true;
      onCleanup(() => (isCurrent = false));
      litRows.value = [];
      if (!named.value.size || !LISTS[tab.value] || session.obstacle) return;
      const litKeys = new Set([...named.value].map((name) => name.split("#")[0]));
      const rowKeys = await fetchRowKeys(tab.value);
      if (isCurrent) litRows.value = rowKeys.flatMap((keys, row) => (keys.some((key) => litKeys.has(key)) ? [row] : []));
    });

    const appearance = computed(() => {
      const [ends, colors, { variant }] = [session.checked?.ends ?? {}, session.summary?.load_colors, content.value];
      function getLoadResult(loads) {
        const [value, legendIndex] = loads.map(({ name }) => colors?.loads[name]).filter(Boolean).sort((first, second) => second[0] - first[0])[0] ?? [];
        return value === undefined ? undefined : { color: colors.legend[legendIndex][0], text: `${colors.quantity}: ${figure(value, 4)}` };
      }
      return {
        selected: selected.value,
        lit: litNames.value,
        isInService: (part) => isInService(variant, part),
        isRemote: (part) => isRemoteTime(session, part.switching_hours),
        getScheme: (name, bus) => ends[`${name}@${bus}`] && { name: ends[`${name}@${bus}`], color: colourOf(ends[`${name}@${bus}`]) },
        formatBus: busCodec.value.format,
        getLoadResult,
      };
    });

    function reveal({ table: keyword, row, source, is_option: isOption }) {
      if (source) emit("enter", { link: source });
      else if (keyword) goToRow(keyword, row);
      else if (isOption) sideTab.value = "Options";
    }

    return {
      HINTS, LISTS, PICTURE, notices, fetchFile, sheet, tab, sideTab, grid, content, tables, table, ownProblems, litRows, schemes, appearance,
      isUsed, hasData, problemsOf, load, use, detach, replaceGrid, listElements, click, reveal,
      hasBusIndices, displayedTable, setDisplayedTable, fetchSeries, variantChanges,
      selectedElement, selectElement, listNeighbors, listRowActions, createToggleAction, setSwitchingHours,
      assignAll: (event) => showMenu(event, schemeItems({}, "every end that has none of its own")),
    };
  },
  template: `
    <main class="workspace grid-editor">
      <div class="middle">
        <div class="tabs" role="tablist">
          <button role="tab" :aria-selected="!table" @click="tab = PICTURE">Grid</button>
          <button v-for="each in tables" role="tab" :aria-selected="each === table" @click="tab = each.keyword">
            {{ each.title }}
            <span v-if="problemsOf(each.keyword).length" class="tag problem">{{ problemsOf(each.keyword).length }}</span>
            <span v-else-if="hasData(each.keyword)" class="tag">{{ content.tables?.[each.keyword]?.rows.length ?? (content.files[each.keyword].is_used === false ? "off" : "on") }}</span>
          </button>
        </div>
        <div v-if="variantChanges.length" class="banner caution variant row">
          <b>Variant:</b>
          <button v-for="change in variantChanges" title="Revert this change" @click="change.revert">{{ change.title }} ✕</button>
        </div>
        <p v-if="table && !isUsed(tab)" class="banner caution">{{ session.analysis.title }} does not use this table.</p>
        <p v-for="notice in notices" class="banner caution">{{ notice.message }}</p>
        <p v-if="table && HINTS[tab]" class="about hint">{{ HINTS[tab] }}</p>
        <div v-if="!grid && (!table || hasBusIndices)" class="viewport"><p class="start">Reading the grid…</p></div>
        <GridView v-else-if="!table" :session="session" :grid="grid" :appearance="appearance" :schemes="schemes" @click="click" @select="selectElement">
          <button v-if="isUsed('protection')" @click="assignAll">Scheme for all ends ▾</button>
          <button @click="replaceGrid">Other grid file…</button>
        </GridView>
        <Sheet v-else-if="table.columns.length" ref="sheet" :key="tab" :table="displayedTable" :known="table.columns" :problems="ownProblems"
          :lit-rows="litRows" @set="setDisplayedTable">
          <button @click="load()">Load a file…</button>
          <button v-if="LISTS[tab]" :disabled="!grid" @click="listElements(tab)">{{ LISTS[tab].title }}</button>
        </Sheet>
        <Series v-else :key="tab" :fetch-series="fetchSeries" :file="content.files?.[tab]" :problems="ownProblems" @load="load()" @paste="load" @use="use" @download="fetchFile" @remove="detach" />
      </div>
      <SidePanel :session="session" v-model:tab="sideTab">
        <template #element>
          <ElementPanel v-if="selectedElement" :key="selectedElement.name" :session="session" :element="selectedElement" :neighbors="listNeighbors(selectedElement)"
            :is-in-service="appearance.isInService(selectedElement)" :result="appearance.getLoadResult([selectedElement])" :actions="listRowActions([selectedElement])"
            @select="selectElement" @toggle="createToggleAction(selectedElement).run()" @reveal="reveal" @set-switching-hours="setSwitchingHours(selectedElement, $event)" />
          <p v-else class="hint">Click an element on the grid for its values, its state and its scheme.</p>
        </template>
      </SidePanel>
    </main>`,
};
