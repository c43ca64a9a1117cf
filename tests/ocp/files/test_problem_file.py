from math import pi
from pathlib import Path

import pytest

import ocp

EXAMPLES = Path(__file__).parents[3] / "experiments" / "examples"
EXPERIMENT = (EXAMPLES / "experiment.toml").read_text("utf-8")


@pytest.fixture
def read(tmp_path):
    def changed(old="", new="", encoding="utf-8", text=EXPERIMENT):
        assert old in text
        path = tmp_path / "problem.toml"
        path.write_bytes(text.replace(old, new).encode(encoding))
        return ocp.read_problem(path)

    return changed


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_experiment(read, encoding):
    problem, laboratory = read(encoding=encoding)
    found = [problem.k_i, problem.k_f, problem.k_min, problem.k_max, problem.duration]
    expected = [1492.768595041322, 746.3824, 156.25, 1492.768595041322, 0.34833979343003624]
    assert found == pytest.approx(expected, rel=1e-13)
    assert laboratory == ocp.Laboratory.of(
        mass="2.4e-18 kg", temperature="290 K", damping="4.4 kHz"
    )


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_every_example_reads(path):
    problem, laboratory = ocp.read_problem(path)
    assert problem.least_time == path.stem.endswith("_time")
    assert (laboratory is None) == ("[scaled]" in path.read_text("utf-8"))


def test_damping_from_the_pressure_is_marked_as_an_estimate(read):
    text = EXPERIMENT.replace('damping = "4.4 kHz"', 'pressure = "5 hPa"')
    _, by_radius = read("[bath]", 'radius = "68 nm"\n[bath]', text=text)
    assert by_radius.damping_estimated
    assert by_radius.damping / (2 * pi) == pytest.approx(4.9e3, rel=0.01)
    _, by_density = read(
        'mass = "2.4e-18 kg"', 'radius="68 nm"\ndensity="1.8222 g/cm^3"', text=text
    )
    assert by_density.mass * 1e18 == pytest.approx(2.4, rel=1e-4)
    assert by_density.damping == pytest.approx(by_radius.damping, rel=1e-4)


@pytest.mark.parametrize("bound", ["0.17 MHz", "1068141.5 rad/s", "2.738223 pN/um"])
def test_a_bound_in_other_units_admits_the_equal_initial_value(read, bound):
    problem, _ = read('max = "170 kHz"', f'max = "{bound}"')
    assert problem.k_max == problem.k_i


def test_a_negative_lower_bound_and_a_lag(read):
    problem, _ = read('min = "55 kHz"', 'min = "-0.2866116 pN/um"\nresponse_time = "200 ns"')
    assert problem.k_min == pytest.approx(-156.25, rel=1e-5)
    assert problem.system.response_time == pytest.approx(200e-9 * 2 * pi * 4400)
    assert read('"55 kHz"', '"-55 kHz"')[0].k_min == pytest.approx(-156.25)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("duration =", "duraton =", "protocol.duraton .* Did you mean duration"),
        ("[protocol]", "[protocl]", "protocl.* Did you mean protocol"),
        ("[protocol]\n", "", r"trap.duration .* under \[protocol\]"),
        ('"12.6 us"', "12.6", "protocol.duration .* no unit"),
        ('"12.6 us"', "12.6 us", "line 13.* quotes"),
        ('"12.6 us"', '"-1 us"', "protocol.duration must be positive"),
        ('"12.6 us"', '"12.6 kHz"', "protocol.duration has the wrong kind"),
        ('"290 K"', '"-300 degC"', "bath.temperature must be positive"),
        ('"120.208 kHz"', '"nan kHz"', "trap.final"),
        ('"120.208 kHz"', '"0 kHz"', "trap.final must be positive"),
        ('"120.208 kHz"', '"50 kHz"', "trap.final .* below trap.min"),
        ('max = "170 kHz"', 'max = "2.73 pN/um"', "trap.initial .* above trap.max"),
        ('"55 kHz"', '"200 kHz"', "trap.min .* must be below trap.max"),
        ('min = "55 kHz"', "", "trap.min is missing"),
        ('mass = "2.4e-18 kg"', 'radius = "68 nm"', "particle.mass is missing"),
        ('damping = "4.4 kHz"', 'pressure = "5 hPa"', "needs particle.radius"),
        ("[trap]", 'pressure = "5 hPa"\n[trap]', "not both"),
        ("[protocol]", "[scaled]", "no other table"),
    ],
)
def test_bad_input_names_its_field(read, old, new, complaint):
    with pytest.raises(ocp.InputError, match=complaint):
        read(old, new)


def test_the_keys_of_a_real_trap(read):
    keys = 'waist = "0.7 um"\nmax_spread = "70 nm"\nother_axes = ["150 kHz", "62 kHz"]\n'
    table = '[tolerance]\nfrequency = "±2 %"\ndamping = 0.1\nmiss = "0,5%"\n'
    problem, laboratory = read("[protocol]", f"{keys}{table}[protocol]")
    beam, tolerance = problem.nominal.system, problem.tolerance
    assert laboratory.to([beam.waist**2, problem.u1_max], "nm^2") == pytest.approx([700**2, 70**2])
    assert beam.other_axes == pytest.approx([150 / 170, 62 / 170])
    assert [tolerance.frequency, tolerance.damping, tolerance.miss] == [0.02, 0.1, 0.005]


@pytest.mark.parametrize(
    ("lines", "complaint"),
    [
        ('max_spread = "50 nm"', "max_spread .* at rest in trap.final, 54.08 nm"),
        ('waist = "0.2 um"', "only 6.84 kT deep"),
        ('other_axes = ["1 kHz", "2 kHz", "3 kHz"]', "one or two other axes"),
        ("other_axes = [150]", "trap.other_axes .* no unit"),
        ("other_axes = [0]", "trap.other_axes must be positive"),
        ("[tolerance]\nfrequency = 2\nmiss = 0.01", "tolerance.frequency is '2'"),
        ('[tolerance]\nfrequency = "2 %"', "tolerance.miss is missing"),
        ("[tolerance]\nmiss = 0.01", "needs a range"),
        ("[tolerance]\nmiss = 0\ndamping = 0.1", "tolerance.miss must be at least"),
    ],
)
def test_a_real_trap_that_makes_no_sense(read, lines, complaint):
    with pytest.raises(ocp.InputError, match=complaint):
        read("[protocol]", f"{lines}\n[protocol]")


@pytest.mark.parametrize("zero", ["0", '"0E+00"', '"0,00E+00"', '"-.0e-3"'])
def test_a_zero_needs_no_unit(read, zero):
    assert read('"55 kHz"', zero)[0].k_min == 0


@pytest.mark.parametrize("line", ["{}b = 1", "[{}b]", 'x = {{y = """ "#""", {}b = 1}}'])
@pytest.mark.parametrize("part", ["a.", '"#" . '])
def test_a_key_of_many_dots_is_refused_before_it_is_parsed(read, line, part):
    with pytest.raises(ocp.InputError, match=r"line 12: it has 2000 dots"):
        read("[protocol]", line.format(part * 2000) + "\n[protocol]")


def test_a_comment_may_have_many_dots(read):
    assert read("[protocol]", f"[protocol] # {'.' * 80}")[0].k_min == pytest.approx(156.25)
