"""`thmm report`"""

from omegaconf import DictConfig

from thmm_torch import api
from thmm_torch.commands.config import job_file, plain
from thmm_torch.options import check_path
from thmm_torch.reading.writing import write_table


def run(config: DictConfig) -> None:
    options = plain(config)
    folder = check_path("run", options["run"])
    path = folder / "report.html" if options["out"] is None else job_file(options["out"], (".html", ".htm"))
    result = api.load(folder)
    if options["state_names"] is not None:
        result.name_states(options["state_names"])
    if options["impact_of"] is not None:
        other = check_path("impact_of", options["impact_of"])
        table = result.impact(other)
        written = path.with_name(f"impact_of_{other.stem}.csv")
        write_table(table, written)
        print(f"{table.to_string(index=False)}\n\nWrote {written}.")
    page = result.report(path, **{name: options[name] for name in ("title", "labels", "plans", "animals")})
    print(f"Wrote {page}.")
