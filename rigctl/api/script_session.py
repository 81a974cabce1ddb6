"""The process in which a script's session runs. It has the script's terminal."""

import contextlib
import functools
import os
import sys
from dataclasses import replace
from multiprocessing.connection import Client

from rigctl.errors import Failure, Refusal, Stopped
from rigctl.session.run.scripted import ScriptedConductor, first_block, with_every_trial
from rigctl_analysis.errors import AnalysisError

from .launch import launch, make_request, nothing_delivered, real_time_lab


def serve() -> None:
    with Client(sys.argv[1], authkey=os.environ.pop("RIGCTL_KEY").encode()) as script:
        options, block, yes, window = script.recv()
        last_word: object
        try:
            with nothing_delivered():
                request = make_request(**options)
                request = replace(request, plan=with_every_trial(request.plan), is_scripted=True)
                conductor = functools.partial(ScriptedConductor, script, first_block(request.plan, block))
                script.send(request.out.absolute())
                lab = real_time_lab(request, options["sim"], None)
                finished = launch(
                    request, lab, sim=options["sim"], yes=yes, window=window, conductor=conductor
                )
            last_word = finished.ending
        except (Refusal, AnalysisError, Failure, Stopped) as error:
            last_word = error
        except OSError as error:
            last_word = Failure(str(error))
        with contextlib.suppress(OSError):
            script.send(last_word)
