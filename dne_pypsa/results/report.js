// Draws the report from its data. Names go in as text, never as markup.
const data = JSON.parse(document.getElementById("data").textContent);
const choice = document.getElementById("choice");
const body = document.querySelector("#units tbody");
const search = document.getElementById("search");
const bytes = Uint8Array.from(atob(data.series.codes), (each) => each.charCodeAt(0));
const codes = new DataView(bytes.buffer);
const headings = [...document.querySelectorAll("#units th")].map((each) => each.textContent);
const order = { column: headings.findLastIndex((each) => each.endsWith("Wh")), sign: -1 };
let picked = null;

const study = () => data.studies[choice.selectedIndex];
const escaped = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

function draw(id, figures) {
  const holder = document.getElementById(id);
  for (const old of holder.children) Plotly.purge(old);
  holder.replaceChildren();
  for (const figure of figures) {
    const layout = { ...figure.layout, template: data.template };
    const panel = holder.appendChild(document.createElement("div"));
    Plotly.newPlot(panel, figure.data, layout, { displaylogo: false, responsive: true });
  }
  holder.closest("section").hidden = !figures.length;
}

function series(frame, unit) {
  const { times, lowest, scale } = data.series;
  const start = (frame * scale.length + unit) * times.length;
  return times.map((_, at) => {
    const code = codes.getUint16(2 * (start + at), true);
    return code === 65535 ? null : lowest[unit] + code * scale[unit];
  });
}

function pick(unit) {
  picked = unit;
  for (const row of body.rows) row.classList.toggle("picked", Number(row.dataset.unit) === unit);
  const x = data.series.times.map((each) => (typeof each === "string" ? escaped(each) : each));
  const lower = 1 + 3 * choice.selectedIndex;
  const mode = x.length < 12 ? "lines+markers" : "lines";
  const limit = { x, mode, line: { color: "#0072B2", width: 1 }, legendgroup: "limits" };
  const band = { fill: "tonexty", fillcolor: "rgba(0,114,178,0.25)" };
  const traces = [
    { ...limit, y: series(lower, unit), name: "lower limit", showlegend: false },
    { ...limit, ...band, y: series(lower + 1, unit), name: "limits" },
    { x, mode, y: series(lower - 1, unit), name: data.series.name, line: { color: "black", width: 1 } },
  ];
  const title = { text: escaped(study().units[unit][0]) + data.series.remark };
  const yaxis = { title: { text: data.series.power }, rangemode: "tozero" };
  draw("unit", [{ data: traces, layout: { title, yaxis, height: 340, margin: { t: 60, b: 50 } } }]);
}

function fillTable() {
  const units = study().units;
  const compare = (a, b) => (typeof a === "string" ? a.localeCompare(b, "en", { numeric: true }) : a - b);
  const sorted = [...units.keys()].sort((a, b) => order.sign * compare(units[a][order.column], units[b][order.column]));
  const wanted = search.value.toLowerCase();
  const formats = units[0].map((_, at) => {
    const largest = Math.max(...units.map((each) => each[at]));
    const count = headings[at].endsWith("%") || !(largest < 100) ? 1 : largest > 0 && largest < 1 ? 3 : 2;
    return new Intl.NumberFormat("en", { minimumFractionDigits: count, maximumFractionDigits: count });
  });
  body.replaceChildren();
  for (const unit of sorted.filter((each) => `${units[each][0]} ${units[each][5]}`.toLowerCase().includes(wanted))) {
    const row = body.insertRow();
    Object.assign(row, { tabIndex: 0, onclick: () => pick(unit), className: unit === picked ? "picked" : "" });
    row.onkeydown = (event) => event.key === "Enter" && pick(unit);
    row.dataset.unit = unit;
    units[unit].forEach((cell, at) => {
      row.insertCell().textContent = typeof cell === "string" ? cell : cell === null ? "-" : formats[at].format(cell);
    });
  }
  document.querySelectorAll("#units th").forEach((header, at) => {
    header.ariaSort = at !== order.column ? "none" : order.sign > 0 ? "ascending" : "descending";
  });
  return sorted[0];
}

function show() {
  draw("when", study().when ?? []);
  draw("fleet", [study().fleet]);
  const first = fillTable();
  pick(picked ?? first);
  draw("storage", study().storage);
  draw("grid", study().grid);
}

document.querySelectorAll("#units th button").forEach((button, column) => {
  button.onclick = () => {
    order.sign = order.column === column ? -order.sign : column % 5 ? -1 : 1;
    order.column = column;
    fillTable();
  };
});
search.oninput = fillTable;
choice.onchange = show;
show();
draw("overall", data.overall);
