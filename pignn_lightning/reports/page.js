// This joins the search box, the map, the tables and the charts, so that each shows what another selects.
// An element is a number, as in content.Elements. Users' text only ever goes into textContent.

const content = JSON.parse(document.getElementById("content").textContent)
const MOST_MATCHES = 6
const MOST_NAMED = 3
const PAPER_WIDTH = "740px"

function labelOf(element) {
  return `${content.kinds[element]} ${content.names[element]}`
}

// Bokeh calls this once it has drawn the maps and the charts' frames.
function connect(parts) {
  const map = mapOf(parts.map, elements => select(elements, {zoom: false}))
  const tables = [...document.querySelectorAll(".table")].map((section, number) =>
    tableIn(section, content.tables[number], elements => select(elements, {from: tables[number]})))
  const charts = [...document.querySelectorAll(".chart")].map((section, number) =>
    chartIn(section, content.charts[number], parts.charts[number]))

  function select(elements, {zoom = true, from = null, name = null, label = null}) {
    const chosen = new Set(elements)
    map.select(chosen, zoom)
    for (const each of [...tables, ...charts]) {
      if (each !== from) each.select(chosen, name)
    }
    const more = chosen.size > MOST_NAMED ? ` and ${chosen.size - MOST_NAMED} more` : ""
    const named = label ?? [...chosen].slice(0, MOST_NAMED).map(labelOf).join(", ") + more
    document.getElementById("selected").textContent = named ? `Selected: ${named}` : ""
  }

  searchBox(({elements, name, label}) => select(elements, {name, label}))
  window.addEventListener("beforeprint", copyPlots)
  document.body.dataset.ready = "yes"
}

// List what can be searched for: IDs, tags, and whatever else heads a row, such as a zone or a logger that was left out.
function searchEntries() {
  const entries = [
    ...content.names.map((name, element) => ({name, elements: [element], label: labelOf(element)})),
    ...content.tags.map(([name, element]) => ({name, elements: [element], label: `${name}, at ${labelOf(element)}`})),
  ]
  const known = new Set(entries.map(({name}) => name))
  document.querySelectorAll(".table th:first-child").forEach((heading, number) => {
    const {columns, elements} = content.tables[number]
    columns[0].texts.forEach((name, row) => {
      if (!known.has(name)) entries.push({name, elements: elements[row], label: `${heading.textContent} ${name}`})
      known.add(name)
    })
  })
  return entries
}

// `onChoice` is called with the match that is chosen.
function searchBox(onChoice) {
  const search = document.getElementById("search")
  const matches = document.getElementById("matches")
  const entries = searchEntries()

  // Whole names come first, those in the same case before the others, and then the shortest.
  function found() {
    const text = search.value.trim()
    const lower = text.toLowerCase()
    const all = text ? entries.filter(({name}) => name.toLowerCase().includes(lower)) : []
    all.sort((a, b) => a.name.length - b.name.length || (b.name === text) - (a.name === text))
    return all.slice(0, MOST_MATCHES)
  }

  function choose(entry) {
    matches.replaceChildren()
    onChoice(entry)
  }

  search.oninput = () => {
    const button = entry => Object.assign(
      document.createElement("button"), {textContent: entry.label, onclick: () => choose(entry)})
    matches.replaceChildren(...found().map(button))
    if (search.value.trim() && !matches.children.length) matches.textContent = "Nothing has such an ID or tag."
  }
  search.onkeydown = event => { if (event.key === "Enter" && found().length) choose(found()[0]) }
}

// A plot keeps its width on the screen when it is printed, so the paper gets a copy. A chart is drawn again at the
// paper's width first, so that its labels are not shrunk.
function copyPlots() {
  for (const id of Object.keys(content.places)) {
    const view = Bokeh.index.get_one_by_id(id)
    const holder = view.el.closest(".plot")
    const isChart = holder.closest(".chart")
    if (isChart) drawAtWidth(view, holder, PAPER_WIDTH)
    const copy = view.export("png").canvas
    copy.removeAttribute("style")
    holder.querySelector(":scope > canvas")?.remove()
    holder.append(copy)
    if (isChart) drawAtWidth(view, holder, "")
  }
  for (const menu of document.querySelectorAll(".chart select")) menu.nextElementSibling.textContent = menu.value
}

function drawAtWidth(view, holder, width) {
  holder.style.width = width
  view.after_resize()
  view.paint()
}

const rendering = {docid: "page", roots: content.places, root_ids: Object.keys(content.places)}
Bokeh.embed.embed_items({page: content.plots}, [rendering])
