"""Each fault is named with its channels, and flags or mends the estimate. Clean data gets none."""

import json

import numpy as np
import pytest
import soundfile
from scipy.signal import lfilter

import jade_torch as jt
from jade_torch.estimation.screening.channels import are_noisy
from jade_torch.estimation.screening.detector import FaultDetector
from jade_torch.estimation.screening.faults import Fault
from jade_torch.estimation.screening.receivers import clipped_shares
from jade_torch.toolkit.readers import Piece, Recording

RATE, FIVE, EIGHT = 16_000, jt.Array.uca(5, 0.35), jt.Array.uca(8, 0.5)
MICROPHONES = jt.Array.uca(6, 0.046, 0.1).positions


def recording(y, piece=None, is_live=False):
    def read(size):
        size = piece or size
        return (Piece(y[start : start + size]) for start in range(0, len(y), size))

    kind, rate = ("snapshots", None) if np.iscomplexobj(y) else ("sound", RATE)
    return Recording(kind, y.shape[1], None if is_live else len(y), read, sample_rate=rate)


def faults_of(y, array):
    return list(jt.check_recording(recording(y), array).faults)


def late(y, channels, samples):
    y[:, channels] = np.roll(y[:, channels], samples, 0)
    return y


@pytest.fixture
def station(rng, gaussian):
    def samples(array, T=2048, azimuth=70, elevation=10):
        signal = gaussian(rng, T, 1) * array.steering(azimuth, elevation)
        return signal + 0.05 * gaussian(rng, *signal.shape)

    return samples


@pytest.fixture
def talker(rng, propagate):
    def samples(azimuth=70, elevation=20, positions=MICROPHONES, speed=343):
        voice = lfilter([1], [1, -0.8], rng.normal(size=RATE)) * (np.arange(RATE) % 4000 < 2500)
        heard = propagate(voice, RATE, positions, azimuth, elevation, speed)
        return heard + 0.03 * rng.normal(size=heard.shape)

    return samples


def test_clean_recordings_of_every_shape_have_no_fault(layout, station, talker):
    array = jt.Array(layout)
    assert faults_of(station(array) + 0.6 * station(array, azimuth=330, elevation=40), array) == []
    both = talker(positions=0.1 * layout) + talker(330, 40, 0.1 * layout)
    health = jt.check_recording(recording(both), 0.1 * layout)
    assert (health.faults, health.has_signal) == ((), True)


@pytest.mark.parametrize(
    ("damage", "fault"),
    [
        (lambda y: y * [1, -1, 1, 1, 1, 1], Fault("inverted", (1,))),
        (lambda y: late(y, [1, 3, 5], 1), Fault("late", (1, 3, 5), 1)),
        (lambda y: late(y, [4], -40), Fault("late", (4,), -40)),
        (lambda y: y[:, [0, 4, 2, 3, 1, 5]], Fault("swapped", (1, 4))),
    ],
)
@pytest.mark.parametrize("is_sound", [True, False])
def test_a_fault_of_the_wiring_is_named_and_never_silent(damage, fault, is_sound, talker, station):
    array = MICROPHONES if is_sound else jt.Array(10 * MICROPHONES)
    y = damage(talker() if is_sound else station(array))
    assert faults_of(y, array) == [fault]
    result = jt.estimate_sound(y, RATE, array) if is_sound else jt.estimate(y, array, combine=True)
    is_mended = result.dead_channels == fault.channels and result.count == 1
    assert result.poor_fit or is_mended


def test_faults_keep_their_channels_beside_one_that_is_left_out(talker):
    y = talker() * [0, 1, 1, 1, -1, 1]
    assert faults_of(y, MICROPHONES) == [Fault("dead", (0,)), Fault("inverted", (4,))]


def test_an_array_that_cannot_tell_two_faults_apart_names_both(talker):
    square = jt.Array.uca(4, 0.032, 0.1).positions
    (fault,) = faults_of(late(talker(0, 60, square), [1], 1), square)
    assert fault.kind == "late"
    assert (1,) in (fault.channels, *fault.rivals)
    assert "(or " in fault.problem


@pytest.mark.parametrize("level", [0.5, 5])
def test_a_channel_of_noise_is_left_out(level, talker, station, rng, gaussian):
    sound, y = talker(), station(FIVE)
    sound[:, 2], y[:, 2] = level * rng.normal(size=RATE), level * gaussian(rng, len(y))
    strongest = abs(y[:200, 0]).argmax()
    results = [
        jt.estimate_sound(sound, RATE, MICROPHONES),
        jt.estimate(y, FIVE, combine=True),
        jt.estimate_covariance(y.T @ y.conj(), FIVE),
        next(jt.estimate_recording(recording(y[:200]), FIVE).batches())[strongest],
    ]
    for result in results:
        assert (result.count, result.dead_channels, result.poor_fit) == (1, (2,), False)
        assert result.azimuth[0] == pytest.approx(70, abs=6)
    assert jt.estimate(y[:200], FIVE, 1).dead_channels == ()


def test_noise_that_cannot_be_left_out_is_flagged(station, rng, gaussian):
    y = station(EIGHT)
    y[:, 2] += 0.5 * gaussian(rng, len(y))
    with pytest.warns(jt.PoorFitWarning, match="channel 2 is noise"):
        assert jt.estimate(y, EIGHT, 1, combine=True, method="rb-music").dead_channels == ()


def test_three_stations_make_no_noisy_channel(rng, gaussian):
    A = FIVE.steering([95, 288, 106], [55, 32, 2])
    y = gaussian(rng, 1024, 3) @ A + 0.1 * gaussian(rng, 1024, 5)
    assert are_noisy((y.T @ y.conj())[None], np.array([1024])).any()  # by its covariance alone
    result = jt.estimate(y, FIVE, combine=True)
    assert (result.count, result.dead_channels) == (3, ())
    assert sorted(result.azimuth[:3]) == pytest.approx([95, 106, 288], abs=2)


def test_a_null_is_no_dead_channel(ring, station, rng, gaussian):
    cardioids = jt.Array.uca(8, 0.5, directivity=0.5)
    assert faults_of(station(cardioids, azimuth=0, elevation=0), cardioids) == []
    first, second = ring.steering([40, 200], 30)
    y = gaussian(rng, 500, 1) * (first - second * first[3] / second[3])
    y += 0.02 * gaussian(rng, 500, 16)
    result = jt.estimate(y, ring, combine=True)
    assert (result.count, result.dead_channels) == (2, ())
    assert next(iter(jt.estimate_recording(recording(y[:20]), ring))).dead_channels == ()


def test_stations_on_two_frequencies_are_no_late_channel(rng, gaussian):
    tones = np.exp(1j * np.outer(np.arange(4096), [0.3, 0.9]))
    y = tones @ FIVE.steering([20, 200], 10) + 0.01 * gaussian(rng, 4096, 5)
    assert faults_of(y, FIVE) == []


def test_a_wrong_speed_gets_its_factor(talker, station):
    sound = talker(elevation=0, speed=343 / 1.5)
    y = station(jt.Array(1.5 * EIGHT.positions), elevation=0)
    for (fault,) in (faults_of(sound, MICROPHONES), faults_of(y, EIGHT)):
        assert (fault.kind, fault.value) == ("speed", pytest.approx(1 / 1.5, abs=0.01))
    with pytest.warns(jt.PoorFitWarning, match="0.67 times the given speed"):
        assert jt.estimate_sound(sound, RATE, MICROPHONES).poor_fit


def test_the_clipped_share_is_measured_and_a_crest_is_no_rail(rng):
    noise = rng.normal(size=(20_000, 2)) * [1, 0.2]
    assert clipped_shares(noise.clip(-1.96, 1.96)) == pytest.approx([0.05, 0], abs=0.005)
    tone = np.sin(0.1234 * np.arange(20_000))[:, None]
    assert not clipped_shares(np.hstack([np.round(100 * tone), np.sign(tone), tone])).any()


def test_clipping_is_seen_before_the_band_is_chosen(station):
    y = station(FIVE, 8192).view(float).clip(-1, 1).view(complex)
    source = Recording("snapshots", 5, len(y), recording(y).pieces, sample_rate=1e6)
    (fault,) = jt.check_recording(source, FIVE, band=(0, 1e5)).faults
    assert (fault.kind, fault.value) == ("clipping", pytest.approx(0.157, abs=0.01))


def test_an_array_unlike_its_model_is_pointed_to_a_blind_calibration(rng, gaussian):
    y = jt.simulate(EIGHT, 1, 120, snr_db=30).snapshots
    assert faults_of(y, EIGHT) == []
    gains = np.exp(0.25 * gaussian(rng, 8))
    (fault,) = faults_of(y * gains, EIGHT)
    assert (fault.kind, "`blind=True`" in fault.cure) == ("unlike_model", True)
    assert faults_of(y * gains, jt.Array(EIGHT.positions, coupling=gains)) == []


def test_the_mixtures_of_fixed_stations_call_for_no_calibration(rng, gaussian):
    line = jt.Array.ula(4, 0.45)
    y = gaussian(rng, 256, 2) @ line.steering([10, 50], 0) + 0.03 * gaussian(rng, 256, 4)
    assert faults_of(y, line) == []


@pytest.mark.parametrize("silent_windows", [0, 2, 6])
def test_a_live_stream_is_checked_as_soon_as_it_has_a_signal(
    silent_windows, station, rng, gaussian
):
    broken = station(EIGHT, 8192) * [1, 1, 1, -1, 1, 1, 1, 1]
    y = np.vstack([0.05 * gaussian(rng, 1024 * silent_windows, 8), broken])
    live = recording(y, piece=256, is_live=True)
    estimates = jt.estimate_recording(live, EIGHT, 1, window=1024, method="nomp")
    told = [estimates.notes.count(str(Fault("inverted", (3,)))) for _ in estimates]
    assert told == [0] * silent_windows + [1] * 8


def test_a_receiver_that_slips_between_examinations_is_left_out(station):
    y = station(FIVE, 6144)
    y[4096:5120] = late(y[4096:5120], [2], 100)
    live = recording(y, piece=1024, is_live=True)
    results = [*jt.estimate_recording(live, FIVE, window=1024)]
    assert [result.dead_channels for result in results] == [()] * 4 + [(2,), ()]
    assert all(result.count == 1 and not result.poor_fit for result in results)


def test_examinations_grow_rare_and_stay_small(station):
    sizes, piece, real = [], station(FIVE, 1000), FaultDetector.of_snapshots(FIVE)
    real.look(piece)
    detector = FaultDetector(FIVE, lambda sample: sizes.append(len(sample)) or real.latest)
    for _ in range(5000):
        detector.look(piece)
    assert (len(sizes) < 12, max(sizes)) == (True, 4096)


def test_the_command_reports_as_a_table_json_and_a_plot(jade, talker, tmp_path):
    array, y = "--uca 6 --radius 0.046", talker() / 20
    soundfile.write("clean.wav", y, RATE)
    assert jade(f"check clean.wav {array}").out.splitlines() == [
        "No fault was found in the 6 channels or the array."
    ]
    soundfile.write("s.wav", y * [1, -1, 1, 1, 1, 1], RATE)
    table = jade(f"check s.wav {array} --plot h.png").out
    assert [line.split()[-1] for line in table.splitlines()[1:3]] == ["ok", "inverted"]
    assert "Cure: reverse the polarity" in table
    assert (tmp_path / "h.png").stat().st_size > 10_000
    report = json.loads(jade(f"check s.wav {array} --format json").out)
    assert [(f["kind"], f["channels"]) for f in report["faults"]] == [("inverted", [1])]
    assert report["channels"][1]["shared"] > 0.9
    assert jade(f"estimate s.wav {array}").err.count("channel 1 is inverted") == 1


def test_live_channels_that_were_not_chosen_are_named(jade, talker):
    soundfile.write("s.wav", np.pad(talker() / 20, [(0, 0), (2, 1)]), RATE)
    for command in ("check", "estimate"):
        run = jade(f"{command} s.wav --uca 6 --radius 0.046 --channels 0-5")
        assert "channels 6 and 7 are live but unused" in run.out + run.err


@pytest.mark.parametrize("value", [0, np.nan])
@pytest.mark.parametrize("dtype", [np.float32, complex])
def test_a_recording_of_nothing_is_all_dead(value, dtype):
    array = MICROPHONES if dtype is np.float32 else 10 * MICROPHONES
    assert faults_of(np.full((500, 6), value, dtype), array) == [Fault("dead", (*range(6),))]


@pytest.mark.filterwarnings(
    "ignore::jade_torch.PoorFitWarning", "ignore::jade_torch.AmbiguityWarning"
)
def test_more_sources_than_sensors_make_no_channel_dead(rng, gaussian):
    nested = jt.Array(np.outer([0, 1, 2, 3, 7, 11], [0, 0.5]))
    for K in [6, 7, 8] * 25:
        A = nested.steering(np.linspace(-55, 55, K) + 3 * rng.normal(size=K), 0)
        y = gaussian(rng, 1000, K) @ A + 0.3 * gaussian(rng, 1000, 6)
        assert not jt.estimate_covariance(
            y.T @ y.conj(), nested, 1, num_snapshots=1000
        ).dead_channels
    y = gaussian(rng, 1000, 3) @ A[::3] + 0.3 * gaussian(rng, 1000, 6)
    y[:, 2] = y.std() * gaussian(rng, 1000)
    assert jt.estimate_covariance(y.T @ y.conj(), nested, num_snapshots=1000).dead_channels == (2,)


@pytest.mark.parametrize("decibels", [6, -6, 12])
def test_a_microphone_of_another_level_is_named(talker, decibels):
    gains = 10 ** (decibels / 20 * (np.arange(6) == 4))
    assert faults_of(talker() * gains, MICROPHONES) == [Fault("mismatched", (4,))]
    mended = jt.calibrate_sound(talker(200) * gains, RATE, MICROPHONES, 200, 20)
    assert faults_of(talker() * gains, mended) == []


def test_slight_or_graded_levels_and_a_shadow_are_no_fault(talker):
    assert faults_of(talker() * [1, 1, 1.3, 1, 0.8, 1], MICROPHONES) == []
    assert faults_of(talker(0) * np.exp(12 * MICROPHONES[:, 0]), MICROPHONES) == []
    spectra = np.fft.rfft(talker(), axis=0)
    spectra[:, 4] /= 1 + np.square(np.linspace(0, 3, len(spectra)))
    assert faults_of(np.fft.irfft(spectra, axis=0), MICROPHONES) == []
