// @ts-check
"use strict";

const input = (/** @type {string} */ id) => /** @type {HTMLInputElement} */ (document.getElementById(id));
const [head, ...rows] = document.querySelectorAll("tr");

/** @param {HTMLElement} cell @param {string} id */
function fits(cell, id) {
  return cell.title.toLowerCase().includes(input(id).value.trim().toLowerCase());
}

function filter() {
  const shown = [...head.cells].map((cell, column) => column === 0 || fits(cell, "callers"));
  for (const row of [head, ...rows]) {
    [...row.cells].forEach((cell, column) => (cell.hidden = !shown[column]));
  }
  for (const row of rows) {
    const usable = row.querySelector("td:not(.no, [hidden])") !== null;
    row.hidden = !fits(row.cells[0], "tools") || (input("usable").checked && !usable);
  }
  const [tools, callers] = [rows.filter((row) => !row.hidden).length, shown.filter(Boolean).length - 1];
  input("count").value = `${tools} of ${rows.length} rows, ${callers} of ${shown.length - 1} callers`;
  document.querySelector("tbody tr:not([hidden]) td:not([hidden])")?.setAttribute("tabindex", "0");
}

/** @param {EventTarget | null | undefined} cell */
function select(cell) {
  if (!(cell instanceof HTMLTableCellElement) || !cell.matches("tbody td")) return;
  if (!cell.hasAttribute("tabindex")) cell.tabIndex = -1;
  cell.focus();
  const tool = cell.closest("tr")?.cells[0].title;
  input("reason").textContent = `${head.cells[cell.cellIndex].title} → ${tool} is ${cell.title}`;
}

/** @param {KeyboardEvent} event */
function move(event) {
  const cell = event.target;
  if (!(cell instanceof HTMLTableCellElement)) return;
  const step = event.key === "ArrowDown" || event.key === "ArrowRight" ? 1 : -1;
  const down = () => rows.filter((row) => !row.hidden).map((row) => row.cells[cell.cellIndex]);
  const across = () => [...(cell.closest("tr")?.cells ?? [])].filter((other) => !other.hidden);
  /** @type {Record<string, (() => HTMLTableCellElement[]) | undefined>} */
  const lines = { ArrowUp: down, ArrowDown: down, ArrowLeft: across, ArrowRight: across };
  const line = lines[event.key]?.();
  if (line === undefined) return;
  event.preventDefault();
  select(line[line.indexOf(cell) + step]);
}

document.addEventListener("input", filter);
document.addEventListener("click", (event) => select(event.target));
document.addEventListener("focusin", (event) => select(event.target));
document.addEventListener("keydown", move);
filter();
