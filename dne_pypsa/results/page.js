// What every report's script shares. Names go in as text, never as markup.
const data = JSON.parse(document.getElementById("data").textContent);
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

// A table that can be searched and sorted. `rowsOf` gives its cells, and `onPick` takes a row's place.
function pickingTable(rowsOf, firstOrder, onPick) {
  const body = document.querySelector("#units tbody");
  const search = document.getElementById("search");
  const headers = [...document.querySelectorAll("#units th")];
  const order = { column: firstOrder, sign: -1 };
  const number = (cell) => (cell === "inf" ? Infinity : cell);
  const isText = (at) => !headers[at].classList.contains("number");
  let picked = null;

  function pick(place) {
    picked = place;
    for (const row of body.rows) row.classList.toggle("picked", Number(row.dataset.unit) === place);
    onPick(place);
  }

  function format(rows, at) {
    const sizes = rows.map((each) => each[at]).filter(Number.isFinite);
    const largest = sizes.reduce((a, b) => Math.max(a, b), -Infinity);
    const count = headers[at].textContent.endsWith("%") || !(largest < 100) ? 1 : largest > 0 && largest < 1 ? 3 : 2;
    const digits = new Intl.NumberFormat("en", { minimumFractionDigits: count, maximumFractionDigits: count });
    return (cell) => (isText(at) ? cell : cell === null ? "-" : cell === "inf" ? "no limit" : digits.format(cell));
  }

  function fill() {
    const rows = rowsOf();
    const at = order.column;
    const compare = (a, b) => (isText(at) ? a.localeCompare(b, "en", { numeric: true }) : number(a) - number(b) || 0);
    const sorted = [...rows.keys()].sort((a, b) => order.sign * compare(rows[a][at], rows[b][at]));
    const wanted = search.value.toLowerCase();
    const words = (place) => rows[place].filter((_, column) => isText(column)).join(" ").toLowerCase();
    const formats = headers.map((_, column) => format(rows, column));
    body.replaceChildren();
    for (const place of sorted.filter((each) => words(each).includes(wanted))) {
      const row = body.insertRow();
      Object.assign(row, { tabIndex: 0, onclick: () => pick(place), className: place === picked ? "picked" : "" });
      row.onkeydown = (event) => event.key === "Enter" && pick(place);
      row.dataset.unit = place;
      rows[place].forEach((cell, column) => {
        Object.assign(row.insertCell(), { textContent: formats[column](cell), className: headers[column].className });
      });
    }
    headers.forEach((header, column) => {
      header.ariaSort = column !== at ? "none" : order.sign > 0 ? "ascending" : "descending";
    });
    return sorted;
  }

  headers.forEach((header, column) => {
    header.querySelector("button").onclick = () => {
      order.sign = order.column === column ? -order.sign : isText(column) ? 1 : -1;
      order.column = column;
      fill();
    };
  });
  search.oninput = fill;
  // `choose` takes the rows' places in their order, for as long as none has been picked.
  return { pick, show: (choose) => ((sorted) => pick(picked ?? choose(sorted)))(fill()) };
}
