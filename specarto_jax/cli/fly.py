"""``specarto fly``."""

from __future__ import annotations

import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from specarto_jax.cli import file_options as opt
from specarto_jax.cli import flight_options as flying
from specarto_jax.cli.common import Json, Method, Out, Seed, also_takes, comma_numbers, finish
from specarto_jax.cli.compiling import compile_once
from specarto_jax.cli.make_map import summary_lines
from specarto_jax.missions.defaults import GAIN_DB, MARGIN_M
from specarto_jax.report.map_names import map_names
from specarto_jax.storage.outputs import OutputFolder

_STOPPING = ("SIGINT", "SIGTERM", "SIGBREAK")


def _device(text: str, **settings: Any) -> Any:
    return typer.Option(help=text, rich_help_panel="Vehicle and receiver", **settings)


@contextmanager
def _on_stop(stop: Callable[[], None]) -> Iterator[None]:
    """Ctrl-C calls ``stop`` in place of raising. A terminal that closes does not end the flight."""
    handlers: dict[str, Any] = dict.fromkeys(_STOPPING, lambda *_: stop()) | {"SIGHUP": signal.SIG_IGN}
    numbers = {getattr(signal, name): handler for name, handler in handlers.items() if hasattr(signal, name)}
    before = {number: signal.signal(number, handler) for number, handler in numbers.items()}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _simulated(stack: ExitStack, settings: dict[str, Any], speed_up: float, seed: int) -> Callable[[], None]:
    """Start the simulators and put their addresses in ``settings``. Returns what the pilot does once all is ready."""
    from specarto_jax.live.following import SensingTable
    from specarto_jax.live.simulated import field_day
    from specarto_jax.live.site import FlightSite
    from specarto_jax.logs.bands import even_bands
    from specarto_jax.missions.geography import SiteFiles

    if settings["vehicle"] or settings["radio"]:
        raise ValueError("--simulate brings its own vehicle and receiver. Leave out --vehicle and --radio.")
    settings["bands"] = settings["bands"] or (None if settings["span"] else field_day.BANDS)
    settings |= {"span": settings["span"] or field_day.RANGE, "area": settings["area"] or field_day.AREA}
    files = SiteFiles.of(settings["area"], settings["no_fly"], settings["buildings"], settings["terrain"])
    site = FlightSite(files, settings["margin_m"], settings["cell_m"], settings["home"])
    bands, height = even_bands(settings["span"], settings["bands"]), settings["height_m"] or field_day.HEIGHT_M
    day = stack.enter_context(field_day.FieldDay(site, bands, speed_up, seed))
    settings |= {"vehicle": day.copter.address, "radio": day.dongle.address, "label": day.label}
    table = settings["mission"] and SensingTable(settings["mission"], bands)
    return lambda: day.fly_by_hand(height, table) if settings["listen"] else day.hand_over(height)


@also_takes(flying.BATTERY, opt.PLACING)
def fly(
    context: typer.Context,
    files: Annotated[
        list[Path] | None, typer.Argument(help="Earlier logs of the same receiver, to start from.")
    ] = None,
    vehicle: Annotated[str | None, _device("udpin:HOST:PORT, udpout:…, tcp:…, or a serial PORT,BAUD.")] = None,
    radio: Annotated[str | None, _device("rtl_tcp://HOST:PORT, or - for a sweep tool piped in.")] = None,
    span: flying.Range = None,
    bands: Annotated[int | None, typer.Option(help="How many equal bands to cut --range into (30).")] = None,
    area: flying.Area = None,
    no_fly: opt.NoFly = None,
    buildings: opt.Buildings = None,
    terrain: opt.Terrain = None,
    margin: flying.Margin = MARGIN_M,
    height: Annotated[float | None, typer.Option(help="Metres above home. Default: that of the hand-over.")] = None,
    home: Annotated[str | None, typer.Option(help="LATITUDE,LONGITUDE to end over. Default: the autopilot's.")] = None,
    listen: Annotated[bool, typer.Option("--listen", help="Sense and map, but send the vehicle no target.")] = False,
    mission: Annotated[Path | None, typer.Option(help="With --listen: the mission.csv whose bands to follow.")] = None,
    width: Annotated[int | None, _device("Bands to hear on a move. Default: as many as there is time for.")] = None,
    gain: Annotated[float, _device("Of rtl_tcp, in dB. The tuner's next step up is set, and logged.")] = GAIN_DB,
    settle: Annotated[float | None, _device("Seconds of samples to drop after a retune. Default: measured.")] = None,
    system: Annotated[int | None, _device("The vehicle's MAVLink number, among several.", min=1, max=255)] = None,
    simulate: Annotated[bool, typer.Option("--simulate", help="Fly a built-in vehicle and receiver.")] = False,
    speed_up: Annotated[float, typer.Option(min=0.1, max=50, help="Of the built-in vehicle's clock.")] = 5.0,
    seed: Seed = 0,
    cell_size: opt.CellSize = None,
    method: Method = None,
    out: Out = Path("out"),
    as_json: Json = False,
) -> None:
    """Survey live: steer a drone that a pilot hands over, log what it hears, and write what `map` writes."""
    for name, given in (("vehicle", vehicle), ("radio", radio), ("range", span)):
        if given is None and not simulate:
            raise ValueError(f"--{name} has no default. Give it, or try --simulate.")
    settings: dict[str, Any] = {"vehicle": vehicle, "radio": radio, "span": span, "bands": bands}
    settings |= {"out": out, "method": method, "terrain": terrain}
    settings |= {"area": flying.regions(area), "no_fly": no_fly, "buildings": buildings, "cell_m": cell_size}
    settings |= {"home": home and comma_numbers("--home", home, "LATITUDE,LONGITUDE"), "height_m": height}
    settings |= {"margin_m": margin, "battery": flying.battery(context), "listen": listen, "mission": mission}
    settings |= {"width": width, "gain_db": gain, "settle_s": settle, "system": system}
    settings |= {"earlier": files or ()} | {name: context.params[name] for name in opt.PLACING}

    from specarto_jax.cli.watching import Watcher
    from specarto_jax.live import Flight
    from specarto_jax.report.map_files import write_map

    folder = OutputFolder(out, "map", opt.inputs(context))
    folder.check(map_names(georeferenced=True))
    compile_once()
    with ExitStack() as stack:
        pilot = _simulated(stack, settings, speed_up, seed) if simulate else lambda: None
        watcher = Watcher(out / "live.html")
        flight = stack.enter_context(Flight(**settings, say=watcher.say))
        stack.enter_context(watcher).follow(flight)  # only while the flight has the folder
        flight.prepare()
        watcher.say(f"The map will grow in {out / 'live.html'}.")
        with _on_stop(flight.stop):
            pilot()
            ended = flight.run()
            watcher.say(f"The survey has ended: {ended}. Writing the map.")
            try:
                folder.inputs.insert(0, flight.log)
                summary = write_map(flight.map(), folder) | {"ended": ended, "log": str(flight.log)}
                watcher.has_report = True
                if (airspace := flight.status().airspace) is not None and not listen:
                    summary["airspace"] = airspace.summary()
                finish(summary, as_json, *summary_lines(summary, True))
            finally:
                flight.wait_for_pilot()
