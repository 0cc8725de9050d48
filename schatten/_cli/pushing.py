"""`schatten push` without --follow or --resume. Every file is checked before any is sent."""

import os
import sys
from collections import Counter
from dataclasses import dataclass

from schatten._cli.destination import Destination, spec_fixed
from schatten._cli.files import InputFile, Inputs
from schatten._cli.summing import on_cluster
from schatten._cli.terminal import say
from schatten._cli.whole_files import WholeFile, paths_of
from schatten._client.sending import Extent
from schatten._client.target import Sent
from schatten._follow.sources import FileSources
from schatten_readers.specs import fields_for_vectors
from schatten_sketches.errors import printable
from schatten_sketches.spec import Spec
from schatten_sketches.timeline.times import written


@dataclass
class Push:
    destination: Destination
    inputs: Inputs
    key: str | None
    scheduler: str | None

    def run(self) -> None:
        spec = self.destination.spec()
        if spec is None:
            self._advise_on_vectors()
            self.inputs.with_spec(self.destination.fields, self._push)
        else:
            with spec_fixed():
                self._push(spec)

    def _advise_on_vectors(self) -> None:
        """Suggest a spec if the input looks like embeddings.

        `scan` chooses that spec by itself. Here the user must, because a matrix outlasts its first file.
        """
        given = self.destination.fields
        if self.destination.windowing:
            options = self.destination.options(Spec(**given))
            fields = fields_for_vectors(given, self.inputs.width_of_vectors, options)
            if fields:
                flags = f"--kind rows --shape -,{fields['shape'][1]}"
                print(f"if these are embeddings, a matrix with {flags} finds their drift best", file=sys.stderr)

    def _push(self, spec: Spec) -> None:
        destination, options = self.destination, self.destination.options(spec)
        sources, extent = FileSources(destination.listed_sources(), self.key), Extent(destination.windowing)
        if destination.windowing and options.time is not None:
            extent.add([destination.windowing.number(options.time)])
        if self.scheduler:
            from schatten._cli.cluster_files import ClusterFiles

            with on_cluster(self.inputs, options, self.scheduler) as bulk:
                files = ClusterFiles(bulk, sources, self.key, extent)
                left = self._check(self.inputs.among(files.changed), spec, sources, extent)
                destination.create(spec, len(extent.windows))
                self._report(", ".join(self.inputs.names), files.send(destination))
                self._send(self.inputs.among(files.changed), spec, left)
        else:
            checked = self._check(self.inputs, spec, sources, extent)
            destination.create(spec, len(extent.windows))
            self._send(self.inputs, spec, checked)
        destination.warn_of_dropped_windows(extent.windows)

    def _check(self, inputs: Inputs, spec: Spec, sources: FileSources, extent: Extent) -> list[WholeFile]:
        checked, repeats = [], Counter[str]()
        for file in inputs.files(self.destination.options(spec)):
            real_path = os.path.realpath(file.name)
            checked.append(WholeFile(file, paths_of(file, self.key, repeats[real_path]), sources, self.key, extent))
            repeats[real_path] += 1
        return checked

    def _send(self, inputs: Inputs, spec: Spec, checked: list[WholeFile]) -> None:
        destination = self.destination
        for file, whole in zip(inputs.files(destination.options(spec)), checked, strict=True):
            if whole.had_other_contents:
                say(f"{printable(file.name)} is not what was last sent from that path, so all of it is added")
            self._report_window_of_sketch(file)
            self._report(file.name, whole.send(file, destination.target, destination.windowing))

    def _report_window_of_sketch(self, file: InputFile) -> None:
        if self.destination.windowing and file.spec() is not None:
            time = file.options.time
            when = "this moment (--time chooses another)" if time is None else written(time)
            say(f"{printable(file.name)} is a sketch, which holds no times: it all counts in the window of {when}")

    def _report(self, source: str, sent: Sent) -> None:
        line = f"{printable(source)}: {sent.accepted - sent.repeated:,} updates added to {self.destination.name}"
        if sent.repeated:
            line += f"; {sent.repeated:,} were there from an earlier push (a new --key would add them again)"
        print(line, flush=True)
