"""What a page needs to know about the job that it reports on."""

from dataclasses import dataclass

from pignn_lightning.network.network import Network
from pignn_lightning.network.units import Units


@dataclass(frozen=True, kw_only=True)
class JobContext:
    """A job is one run of a `pignn` command."""

    as_read: Network  # as the file has it
    network: Network  # under the demand model that the options chose
    units: Units  # of every option, table and result
    table_format: str  # the ending of the result tables' names

    def table_name(self, stem: str) -> str:
        return f"{stem}.{self.table_format}"
