// A table of a report, as plain HTML so that it wraps, prints and can be read aloud. tables.py gives its data.
// Only one page of rows is in the document at a time, so a long table stays quick.

const PAGE_ROWS = 100
const PRINTED_ROWS = 1000

// `onChoice` is called with the elements of a row that is clicked.
function tableIn(section, {columns, elements}, onChoice) {
  const body = section.querySelector("tbody")
  const box = section.querySelector(".scroll")
  const headings = [...section.querySelectorAll("th")]
  const pager = section.querySelector(".pager")
  const [earlier, later] = pager.querySelectorAll("button")
  const order = [...elements.keys()]
  let first = 0
  let selected = new Set()

  function rowOf(number) {
    const row = document.createElement("tr")
    columns.forEach(({texts}, column) => {
      const cell = row.insertCell()
      cell.textContent = texts[number]
      cell.dataset.heading = headings[column].textContent
    })
    row.classList.toggle("selected", selected.has(number))
    row.onclick = () => {
      selected = new Set([number])
      for (const other of body.rows) other.classList.toggle("selected", other === row)
      onChoice(elements[number])
    }
    return row
  }

  function showFrom(place, count = PAGE_ROWS) {
    first = place
    const last = Math.min(first + count, order.length)
    const [from, to, all] = [first + 1, last, order.length].map(number => number.toLocaleString("en"))
    body.replaceChildren(...order.slice(first, last).map(rowOf))
    // Many systems hide scroll bars, so a table that is taller than its box says how long it is.
    const isPaged = order.length > count
    pager.hidden = !isPaged && box.scrollHeight <= box.clientHeight
    pager.querySelector("span").textContent = isPaged ? `Rows ${from} to ${to} of ${all}` : `${all} rows in all`
    for (const button of [earlier, later]) button.hidden = !isPaged
    earlier.disabled = first === 0
    later.disabled = last === order.length
    box.scrollTop = 0
  }

  function sortBy(heading, {ranks}) {
    const sign = heading.ariaSort === "ascending" ? -1 : 1
    const key = row => ranks[row] === null ? ranks.length : sign * ranks[row]  // A blank is last either way.
    for (const other of headings) other.ariaSort = null
    heading.ariaSort = sign > 0 ? "ascending" : "descending"
    order.sort((a, b) => key(a) - key(b))
    showFrom(0)
  }

  // Select the rows that have any of these elements or begin with `name`. Show that which has `name`, or the first.
  function select(chosen, name) {
    const rows = order.filter(row => columns[0].texts[row] === name || elements[row].some(each => chosen.has(each)))
    const place = order.indexOf(rows.find(row => columns.some(column => column.texts[row] === name)) ?? rows[0])
    selected = new Set(rows)
    if (place < 0) {
      for (const row of body.rows) row.classList.remove("selected")
      return
    }
    showFrom(place - place % PAGE_ROWS)
    box.scrollTop = body.rows[place - first].offsetTop - box.clientHeight / 2
  }

  headings.forEach((heading, number) => {
    heading.onclick = () => sortBy(heading, columns[number])
    heading.onkeydown = event => { if (event.key === "Enter") heading.click() }
  })
  window.addEventListener("beforeprint", () => showFrom(0, PRINTED_ROWS))
  window.addEventListener("afterprint", () => showFrom(0))
  earlier.onclick = () => showFrom(first - PAGE_ROWS)
  later.onclick = () => showFrom(first + PAGE_ROWS)
  showFrom(0)
  return {select}
}
