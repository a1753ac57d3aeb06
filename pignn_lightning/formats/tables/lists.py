"""Tables of IDs alone: a list of nodes or links, and the places of isolation valves."""

import re
from pathlib import Path

from pignn_lightning.errors import InputError, printable
from pignn_lightning.formats.tables.grids import Row, open_grid
from pignn_lightning.formats.tables.layout import cell_at, clean, header_words, names_ids, respelled, units_in
from pignn_lightning.formats.tables.numbers import cell_error
from pignn_lightning.formats.tables.reader import TableReader
from pignn_lightning.formats.tables.subjects import Subject
from pignn_lightning.network.network import Network

_KIND_WORDS = {"node": {"node", "junction", "tank", "reservoir"}, "link": {"link", "pipe", "pump", "valve"}}
_VALVES_EXPECTED = "Expected a row for each isolation valve, as in 'pipe,node' above '{},{}'."


def _find(cell: str, subject: Subject) -> int | None:
    found = subject.find(cell)
    return respelled(cell, subject) if found is None else found


def _cells(line: str) -> list[str]:
    return [clean(clean(part).strip('"')) for part in re.split(r"[,;\t|]", line)]


def split_ids(text: str) -> list[str]:
    return [name for name in _cells(text) if name]


def read_ids(path: Path, kind: str, known: list[str], encoding: str | None, sheet: str | None) -> list[str]:
    """Return the nodes or links in a file: those under a header such as 'junction', or with no header all that it
    holds.
    """
    subject = Subject.ids(kind, known)

    def is_id(cell: str) -> bool:
        return _find(cell, subject) is not None

    def judge(head: list[Row]) -> tuple[bool]:
        return (not any(is_id(clean(cell)) for _, cells in head for cell in cells),)

    with open_grid(path, judge, encoding, sheet, subject.what, whole_lines=True) as grid:
        rows = grid.rows()
    rows = [(n, _line_cells(cells[0], subject) if len(cells) == 1 else list(map(clean, cells))) for n, cells in rows]
    rows = [row for row in rows if any(row[1]) and (is_id(row[1][0]) or not row[1][0].startswith("# "))]
    first = 0
    column = None
    for place, (_, cells) in enumerate(rows):
        if any(map(is_id, cells)):
            break
        if (found := _id_column(cells, kind)) is not None:
            first = place + 1
            column = found if sum(map(bool, cells)) > 1 else None
    if first and rows[first:] and not any(map(is_id, rows[first][1])) and units_in(rows[first]) is not None:
        first += 1
    names = []
    for row in rows[first:]:
        positions = range(len(row[1])) if column is None else [column]
        for position in positions:
            if (element := _find(cell_at(row, position), subject)) is not None:
                names.append(known[element])
            elif cell_at(row, position) or column is not None:
                raise cell_error(path, grid, [], row, position, f"is not a {kind} of the network")
    return names


def _id_column(cells: list[str], kind: str) -> int | None:
    """Find where a header has the IDs. A word for their kind comes before 'ID', and that before 'name'."""
    for wanted in (_KIND_WORDS[kind], {"id"}, {"name", "label"}):
        for position, cell in enumerate(cells):
            words = [word.removesuffix("s") for word in header_words(cell)]
            if wanted.intersection(words) and not re.search(r"\d", cell):
                return position
    return None


def _line_cells(line: str, subject: Subject) -> list[str]:
    """Split a line into IDs, without a comment, which begins with # or, as in EPANET, with a semicolon that does not
    separate IDs.
    """

    def all_ids(cells: list[str]) -> bool:
        return all(_find(cell, subject) is not None for cell in cells if cell)

    line = line.strip()
    if all_ids([whole := clean(line.strip('"'))]):
        return [whole]
    if re.fullmatch(r"#N/A|#[A-Z/0]+[!?]", line):  # This is a spreadsheet's error.
        return [line]
    if line.startswith(";") or (line.startswith("#") and not all_ids(_cells(line))):
        return []
    for text in (line, re.split(r"\s[#;]|;\s", line)[0]):
        if all_ids(cells := _cells(text)):
            return cells
        if all_ids(words := [word for cell in cells for word in cell.split()]):
            return words
    return cells


def read_valves(reader: TableReader, path: Path, network: Network) -> tuple[list[tuple[str, str]], list[str]]:
    """Return each isolation valve's link and the node that it is next to, and notes on the reading."""
    links = Subject.ids("link", network.link_names)
    nodes = Subject.ids("node", network.node_names)
    expected = _VALVES_EXPECTED.format(printable(links.names[0]), printable(nodes.names[network.starts[0]]))

    def columns(head: list[Row]) -> tuple[int, int, int] | None:
        """Return the number of the row above the valves, and the positions of their links and nodes."""
        for row in head:
            cells = [clean(cell) for cell in row[1]]
            of_links, of_nodes = (
                [p for p, cell in enumerate(cells) if names_ids(cell) and header_words(cell)[0].rstrip("s") in words]
                for words in ({"pipe", "link"}, {"node", "junction"})
            )
            if len(of_links) == len(of_nodes) == 1:
                return row[0], of_links[0], of_nodes[0]
        first = [clean(cell) for row in head[:1] for cell in row[1] if cell.strip()]
        return (0, 0, 1) if len(first) == 2 and _find(first[0], links) is not None else None

    with open_grid(path, lambda head: (columns(head) is None,), reader.encoding, reader.sheet, "valves") as grid:
        if (found := columns(grid.head)) is None:
            raise InputError(f"{path} needs one column 'pipe' and one column 'node'. {expected}")
        above, of_link, of_node = found
        headers = [clean(cell) for cell in dict(grid.head).get(above, [])]
        rows = grid.rows(above)
    valves = []
    for row in rows:
        link = _find(cell_at(row, of_link), links)
        node = _find(cell_at(row, of_node), nodes)
        if link is None:
            raise cell_error(path, grid, headers, row, of_link, "is not a link of the network")
        ends = network.starts[link], network.ends[link]
        if node is None or node not in ends:
            joined = " and ".join(printable(nodes.names[end]) for end in ends)
            problem = f"is not at an end of link {printable(links.names[link])}, which joins {joined}"
            raise cell_error(path, grid, headers, row, of_node, problem)
        valves.append((links.names[link], nodes.names[node]))
    if not valves:
        raise InputError(f"{path} lists no valve. {expected}")
    return list(dict.fromkeys(valves)), list(grid.notes)
