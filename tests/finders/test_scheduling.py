"""Tiles, threads and dask change nothing in the catalogue."""

import _thread
import os
import re
import signal
import threading

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from scenes import assert_same, assert_unit_normal, exactly, grid, noise, stars

from saf_photutils import MatchedFinder, open_image

SHAPE = (1300, 2400)
# Tiles meet at y = 649.5 and at x = 799.5 and 1599.5. Stars straddle those lines and crossings.
ON_SEAMS = [
    *((x, 649.5 + 0.4 * (x % 3 - 1)) for x in range(100, 2400, 100) if x % 800),
    *((x, y) for x in (799.5, 1599.5) for y in (100, 400, 649.5, 900)),
    *((x, 1100) for x in (797, 802)),
]
TRUTH = np.array([*ON_SEAMS, *grid(120, SHAPE)])


@pytest.fixture(scope="module")
def image():
    image = (stars(TRUTH, 50, shape=SHAPE) + noise(SHAPE) + 100).astype(np.float32)
    image[630:670, 1235:1245] = np.nan
    image.flags.writeable = False
    return image


def make(**settings):
    return MatchedFinder(fwhm=3, n_sigma=6, **settings)


@pytest.fixture(scope="module")
def result(image):
    return make(workers=1).analyze(image)


@pytest.fixture(scope="module")
def da():
    return pytest.importorskip("dask.array")


class Watched:
    """An array that calls a function whenever a part of it is read."""

    def __init__(self, array, on_read):
        self.array, self.on_read = array, on_read
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim

    def __getitem__(self, index):
        self.on_read()
        return self.array[index]


def test_no_seam_shows(result):
    rows = exactly(result.catalog, TRUTH)
    assert_allclose(rows["amplitude"][: len(ON_SEAMS)], 50, atol=2.5)
    assert_unit_normal((rows["amplitude"] - 50) / rows["amplitude_err"], "amplitude")
    # A map that steps at a seam has larger differences across it than between other neighbours.
    for axis, seam in ((0, 649), (1, 799), (1, 1599)):
        steps = np.abs(np.diff(result.snr.data.take(range(seam - 3, seam + 5), axis), axis=axis))
        typical = np.nanmedian(steps, axis=1 - axis)
        assert typical[3] == pytest.approx(np.median(typical), rel=0.15)
        noises = result.noise.data.take([seam, seam + 1], axis)
        assert np.nanmedian(np.abs(np.diff(np.log(noises), axis=axis))) < 1e-3


def test_threads_and_the_progress_bar(image, result, capsys):
    assert_same(make(workers=4, progress_bar=True)(image), result.catalog)
    output = capsys.readouterr()
    assert output.out == ""
    assert re.search(r"\b([2-9])/\1 tiles\n$", output.err)
    make()(image[:128, :128])
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("chunks", [(333, 517), -1], ids=str)
def test_dask_chunks(da, image, result, chunks):
    assert_same(make()(da.from_array(image, chunks)), result.catalog)


def test_maps_of_dask_input_are_lazy(da, image, result):
    reads = []
    data = da.from_array(Watched(image, lambda: reads.append(1)), 700, name=False, meta=image[:0])
    lazy = make().analyze(data)
    reads.clear()
    maps = {name: getattr(lazy, name) for name in ("snr", "residual")}
    assert not reads
    for name, each in maps.items():
        assert isinstance(each.data, da.Array)
        assert_array_equal(
            each.data[600:700, :300].compute(), getattr(result, name).data[600:700, :300]
        )
    assert reads


def local_cluster(distributed, folder, **size):
    return distributed.LocalCluster(
        threads_per_worker=1,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(folder),
        **size,
    )


def test_a_cluster_that_loses_a_worker(da, image, result, tmp_path):
    distributed = pytest.importorskip("distributed")
    parent, trigger = os.getpid(), tmp_path / "trigger"

    def die_once(block):
        if os.getpid() != parent:
            try:
                trigger.unlink()
            except FileNotFoundError:
                return block
            os._exit(1)
        return block

    # Workers read the pixels from files: dask warns if a whole image travels inside its graph.
    da.to_npy_stack(tmp_path / "image", da.from_array(image, 500))
    data = da.from_npy_stack(tmp_path / "image")
    with (
        local_cluster(distributed, tmp_path, n_workers=2, processes=True) as cluster,
        distributed.Client(cluster),
    ):
        assert_same(make()(data), result.catalog)
        trigger.touch()
        assert_same(make()(data.map_blocks(die_once, meta=image[:0])), result.catalog)
    assert not trigger.exists()


def test_a_search_inside_a_task_of_a_one_thread_worker(da, image, tmp_path):
    distributed = pytest.importorskip("distributed")
    part = image[:300, :300]

    def search():
        return make()(da.from_array(part, 150))

    with (
        local_cluster(distributed, tmp_path, n_workers=1, processes=False) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert_same(client.submit(search).result(timeout=60), make()(part))


@pytest.mark.parametrize("name", ["mask", "error"])
def test_beside_dask_data_a_lazy_map_is_read_by_the_tasks(da, image, result, name):
    from dask.callbacks import Callback

    events = []
    plane = Watched(np.full(SHAPE, name == "error", "f4"), lambda: events.append("read"))
    with Callback(start=lambda _: events.append("start"), finish=lambda *_: events.append("end")):
        found = make()(da.from_array(image, 700), **{name: plane})
    assert len(found) == len(result.catalog)
    # The user's callback sees every pass, and outside them only one pixel is read, for its type.
    assert re.fullmatch(r"read(start(read)*end)+", "".join(events))


def test_a_file_from_open_image(image, result, tmp_path):
    fits.writeto(tmp_path / "image.fits", image)
    assert_same(make()(open_image(tmp_path / "image.fits")), result.catalog)


def test_ctrl_c_stops_the_threads(image, capsys):
    def working():
        return [t for t in threading.enumerate() if t.name.startswith("saf_photutils")]

    def interrupt():
        while not finished.wait(0.001):
            # Wait for tiles to be under way, as the progress bar shows.
            if working() and "tiles" in capsys.readouterr().err:
                _thread.interrupt_main()
                return

    finished, watcher = threading.Event(), threading.Thread(target=interrupt)
    # A shell starts background jobs with Ctrl-C ignored.
    former = signal.signal(signal.SIGINT, signal.default_int_handler)
    watcher.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            make(workers=2, progress_bar=True)(image)
    finally:
        finished.set()
        watcher.join()
        signal.signal(signal.SIGINT, former)
    for thread in working():
        thread.join(30)
    assert not working()
