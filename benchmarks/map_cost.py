"""What a map costs: the CPU time of an update, its size, and onnxruntime's time for one horizon.

On quad2d's six runs with the authors' data. The look-up is timed for the 31 points of one step.
"""

import time
from dataclasses import replace

import numpy as np
import study_common as common

from hgpmpc.codegen import MapperSettings
from hgpmpc.codegen.export.map_code import compile_map
from hgpmpc.codegen.mapping import map_onnx, update_map
from hgpmpc.runtime import Controller
from hgpmpc.sim.study import flight_samples


def main() -> None:
    flags = common.parser(__doc__).parse_args()
    quad2d = common.example("quad2d")
    fitted = common.authors_model(quad2d)
    with common.exported(fitted, flags) as bench:
        flights = [result.flight for result in bench.study(common.authors_scenario(quad2d), 0)]
        controller = Controller.load(bench.folder)
    points = flights[-1].x[:31, list(fitted.problem.map_indices)].astype(np.float32)
    rows = []
    for name, mapper in {"Default": MapperSettings(), "Paper's": MapperSettings.paper()}.items():
        model, updates = replace(fitted, problem=fitted.problem.replace(mapper=mapper)), []
        for number, flight in enumerate(flights, start=1):
            start = time.process_time()
            model, _ = update_map(model, flight_samples(flight, f"run {number}"))
            updates.append(time.process_time() - start)
        evaluate, calls = controller.prepare_map(map_onnx(model)), []
        for _ in range(100 * flags.seeds):
            start = time.perf_counter()
            evaluate(points)
            calls.append(time.perf_counter() - start)
        compiled = compile_map(model)
        sizes = [f"{len(content) / 1024:.0f} KiB" for content in (map_onnx(model), compiled.blob)]
        times = [f"{np.median(updates):.2f} s", f"{1e6 * np.median(calls):.0f} µs"]
        rows.append([name, *times, *sizes, f"{compiled.agreement:.1%}"])
    common.print_table(["Mapper", "Update", "31 points in ONNX", "`map.onnx`", "Blob", "Agreement"], rows)


if __name__ == "__main__":
    main()
