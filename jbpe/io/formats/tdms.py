"""LabVIEW's TDMS files: groups of channels."""

from typing import IO

import numpy as np

from jbpe.data.frames import stated_in
from jbpe.io.stored import Arrays, Stored

MAGIC = b"TDSm"


def read(file: IO[bytes]) -> Arrays:
    from nptdms import TdmsFile

    return {
        f"{group.name}/{channel.name}": Stored(
            (len(channel),),
            np.dtype(channel.dtype),
            channel.read_data,
            stated_in(channel.properties),
            own_name=channel.name,
        )
        for group in TdmsFile.open(file).groups()
        for channel in group.channels()
        if len(channel)
    }
