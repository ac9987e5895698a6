
const chooser = document.querySelector(".chooser select");
const mapRoot = document.querySelector(".map");
const map = mapRoot && new GridMap(mapRoot, { onChoose: goToChoice, onClear: unpick });
const tables = [...document.querySelectorAll(".table")].map((root) => new Table(root, pick));
const conditional = [...document.querySelectorAll("[data-when]")];

function unpick() {
  tables.forEach((table) => table.pick(null));
}

function pick(table, row, line) {
  if (table.chooses) return goToChoice(table.chooses[row]);
  const wasPicked = table.picked === row;
  map.clear();
  if (wasPicked) return;
  table.pick(row, line);
  map.light(table.lights[row], table.texts[0][row]);
}

function choose(choice) {
  chooser.selectedIndex = choice;
  const chosen = conditional.filter((part) => part.dataset.when === String(choice));
  const served = new Set(chosen.map((part) => part.dataset.family));
  for (const part of conditional) {
    part.hidden = part.dataset.when === "other" ? served.has(part.dataset.family) : !chosen.includes(part);
  }
  tables.forEach((table) => table.showGroup(choice));
  map?.clear();
}

function goToChoice(choice) {
  choose(choice);
  chooser.closest("section").scrollIntoView();
}

if (chooser) {
  chooser.onchange = () => choose(chooser.selectedIndex);
  choose(0);
}
// Many systems show no scroll bar, and a diagram that is cut off would seem to end there.
const widths = new ResizeObserver((entries) => {
  const wide = entries.map(({ target }) => [target, target.scrollWidth > target.clientWidth + 1]);
  requestAnimationFrame(() => wide.forEach(([sheet, isWide]) => sheet.classList.toggle("wide", isWide)));
});
document.querySelectorAll(".sheet").forEach((sheet) => widths.observe(sheet));
addEventListener("beforeprint", () => {
  map?.dock();
  tables.forEach((table) => table.drawForPrint());
});
addEventListener("afterprint", () => tables.forEach((table) => table.draw()));
