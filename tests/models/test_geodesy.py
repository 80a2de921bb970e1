import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from estimkit.models import geodetic_to_local, local_to_geodetic

ORIGINS = [(52.5, 13.4, 40.0), (-33.9, -70.7, 2500.0), (0.0, 179.9, 0.0), (89.9, 10.0, -20.0)]


@pytest.mark.parametrize("origin", ORIGINS)
def test_both_ways_agree_with_pyproj(origin):
    pyproj = pytest.importorskip("pyproj")
    peer = pyproj.Transformer.from_pipeline(
        "+proj=pipeline +step +proj=cart +ellps=WGS84 +step +proj=topocentric +ellps=WGS84 "
        "+lat_0={} +lon_0={} +h_0={}".format(*origin)
    )
    rng = np.random.default_rng(0)
    local = rng.uniform(-1, 1, (200, 3)) * [5e5, 5e5, 1e4]
    found = local_to_geodetic(local, origin)
    assert_allclose(np.transpose(peer.transform(*found.T[[1, 0, 2]])), local, rtol=0, atol=1e-6)
    assert_allclose(geodetic_to_local(found, origin), local, rtol=0, atol=1e-6)

    flat = geodetic_to_local(found[:, :2], origin)
    expected = peer.transform(found[:, 1], found[:, 0], np.full(200, origin[2]))
    assert_allclose(flat.T, expected[:2], rtol=0, atol=1e-6)
    assert_allclose(local_to_geodetic(flat, origin), found[:, :2], rtol=0, atol=1e-9)


def test_names_gaps_and_mistakes():
    track = pd.DataFrame({"Longitude": [13.4, 13.5, 13.6], "Latitude": [52.5, np.nan, 52.6]})
    local = geodetic_to_local(track, track.iloc[0])
    assert np.isnan(local[1]).all() and not local[0].any()
    assert_allclose(local_to_geodetic(local, (52.5, 13.4))[2], [52.6, 13.6])
    with pytest.raises(ValueError, match=r"latitude of 151.*latitude first"):
        geodetic_to_local([151, -33], (-33, 151))
    with pytest.raises(ValueError, match="origin must be one point"):
        geodetic_to_local(track, track.iloc[1])
