// The server lays a workflow out. This puts figures, or an entity's path, on it.

import { h } from "./dom.js";
import { brief, count, duration } from "./format.js";

export function diagram(svgText) {
  const svg = new DOMParser().parseFromString(svgText, "image/svg+xml").documentElement;
  svg.setAttribute("role", "group");
  // It may shrink to fit, but not until it cannot be read.
  svg.style.minWidth = `${svg.getAttribute("width") * 0.7}px`;
  const legend = h(
    "p.legend",
    {},
    ["manual", "automatic", "timer"].map((kind) => h(`span.${kind}`, {}, kind)),
    h("span.plain", {}, "? has a criterion"),
  );
  return h("figure.diagram", {}, h("div.scrolls", { tabindex: 0, "aria-label": "The diagram" }, svg), legend);
}

const all = (figure, selector) => [...figure.querySelectorAll(selector)];

// An arrow that many states share has no source of its own.
function isOn(element, move) {
  const { from, to, transition } = element.dataset;
  return to === move.to && (from ?? move.from) === move.from && (transition ?? move.name) === move.name;
}

function movesOn(figure, element, moves) {
  const hasOwnArrow = (move) => all(figure, ".label[data-from]").some((label) => isOn(label, move));
  const fitting = moves.filter((move) => isOn(element, move));
  return "from" in element.dataset ? fitting : fitting.filter((move) => !hasOwnArrow(move));
}

const isDrawnFromTheStart = (edge) => edge.classList.contains("first");
export const finalStates = (figure) => new Set(all(figure, ".state.final").map((node) => node.dataset.state));

export function onState(figure, open) {
  for (const node of all(figure, ".state")) {
    node.setAttribute("tabindex", 0);
    node.setAttribute("role", "link");
    node.addEventListener("click", () => open(node.dataset.state));
    node.addEventListener("keydown", ({ key }) => key === "Enter" && open(node.dataset.state));
  }
}

export function showFigures(figure, states, moves, bottleneck) {
  for (const node of all(figure, ".state")) {
    const found = states.find(({ state }) => state === node.dataset.state);
    const isWaiting = found?.count && !node.classList.contains("final");
    const wait = isWaiting ? ` · ${duration(found.waitingSeconds)}` : "";
    node.querySelector(".figure").textContent = `${count(found?.count ?? 0)}${wait}`;
    node.classList.toggle("occupied", Boolean(isWaiting));
    node.classList.toggle("bottleneck", node.dataset.state === bottleneck);
  }
  const traffic = (element) => movesOn(figure, element, moves).reduce((sum, move) => sum + move.count, 0);
  for (const label of all(figure, ".label")) {
    label.querySelector(".figure").textContent = traffic(label) ? brief(traffic(label)) : "";
  }
  const edges = all(figure, ".edge").filter((edge) => !isDrawnFromTheStart(edge));
  const most = Math.max(1, ...edges.map(traffic));
  for (const edge of edges) edge.style.setProperty("--weight", 1 + 2.5 * Math.sqrt(traffic(edge) / most));
}

export function showPath(figure, moves, current) {
  figure.classList.add("traced");
  const visited = new Set([current, ...moves.flatMap((move) => [move.from, move.to])]);
  for (const node of all(figure, ".state")) {
    node.classList.toggle("taken", visited.has(node.dataset.state));
    node.classList.toggle("current", node.dataset.state === current);
  }
  for (const element of all(figure, ".edge, .label")) {
    const isFirst = isDrawnFromTheStart(element) && element.dataset.to === (moves[0]?.from ?? current);
    const wasTaken = !isDrawnFromTheStart(element) && movesOn(figure, element, moves).length > 0;
    element.classList.toggle("taken", isFirst || wasTaken);
  }
}
