import csv
import io

import numpy as np
import pytest

import direct_methods
import ocp
from experiments.paper import __main__ as command
from experiments.paper.cases import experiment
from experiments.paper.stages import four_stages, three_stages
from experiments.paper.tables import as_csv, history, stacked
from experiments.paper.three_bangs import three_bangs


def staged(k_max, duration):
    problem = ocp.minimal_work(1, 1.4, 0, k_max, duration)
    return problem, three_stages(ocp.solve(problem, direct_methods.InteriorPoint(intervals=200)))


@pytest.mark.parametrize(
    ("k_i", "k_f", "k_max", "edges"),
    [
        (1, 1.4, 2, [0, 0.79984198, 1.11412273, 1.53469318]),
        (1.4, 1, 2, [0, 0.58223422, 1.09897645, 1.33266307]),
        (0.4, 1, 4, [0, 0.38999353, 1.31223508, 1.49898690]),
    ],
)
def test_three_bangs_are_the_optimum_of_a_gentle_change(k_i, k_f, k_max, edges):
    shortest = three_bangs(ocp.minimal_time(k_i, k_f, 0, k_max), 4.0)[0]
    assert shortest.edges == pytest.approx(edges, abs=1e-7)


def test_three_bangs_of_the_strong_compression_arrive_but_lose_to_five():
    problem = ocp.minimal_time(0.4, 3.18, 0, 4)
    roots = three_bangs(problem, 8.0)
    assert roots[0].duration == pytest.approx(4.0687, abs=1e-4)
    assert all(ocp.assess(problem, root).miss < 1e-8 for root in roots)
    assert three_bangs(problem, 4.0) == []


def test_the_experiment_has_a_second_three_bang_root():
    problem, laboratory = experiment()
    roots = three_bangs(problem, laboratory.s("10 us"))
    found = [laboratory.to(root.duration, "us") for root in roots]
    assert found == pytest.approx([6.660, 8.646], abs=1e-3)


def test_three_stages_are_the_optimum_where_they_keep_the_bounds():
    _, found = staged(k_max=2, duration=3)
    assert found.assessment.keeps_bounds
    assert found.assessment.work == pytest.approx(0.192540237, abs=1e-8)
    assert found.switches == pytest.approx([0.109949715, 2.85570666, 2.85570666], abs=1e-7)


def test_three_stages_undercut_the_optimum_by_leaving_the_bounds_and_four_attain_it():
    optimal_work, optimal_switches = 0.27096492338, [0.150271249, 0.964433604, 1.17430831]
    problem, found = staged(k_max=4, duration=1.3)
    assert found.assessment.k_lowest < -0.5
    assert found.assessment.work < optimal_work

    earlier, best, later = (
        four_stages(problem, optimal_switches[1] + shift, found) for shift in (-0.01, 0, 0.01)
    )
    assert best.assessment.keeps_bounds
    assert best.switches == pytest.approx(optimal_switches, abs=1e-7)
    assert best.assessment.work == pytest.approx(optimal_work, abs=1e-8)
    assert min(earlier.assessment.work, later.assessment.work) > best.assessment.work
    with pytest.raises(ocp.SolveError):
        four_stages(problem, 1.29, found)


def test_a_history_has_both_sides_of_every_jump():
    problem = ocp.minimal_time(1, 1.4, 0, 2)
    path = history(problem, three_bangs(problem, 4.0)[0])
    jumps = np.flatnonzero(np.diff(path["k"]))
    assert path["k"][np.append(jumps, -1)] == pytest.approx([1, 2, 0, 2, 1.4])
    assert np.diff(path["s"])[jumps].max() < 1e-15
    assert path["work"][-1] == pytest.approx(np.diff(path["k"]) @ path["u1"][1:] / 2)


def test_csv_keeps_every_digit_and_leaves_a_missing_number_empty():
    table = stacked([{"name": "a, b", "x": [1 / 3, np.nan]}])
    expected = [["name", "x"], ["a, b", repr(1 / 3)], ["a, b", ""]]
    assert list(csv.reader(io.StringIO(as_csv(table)))) == expected


@pytest.fixture
def items(monkeypatch):
    """Quick items in place of the paper's."""

    def draw(tables):
        figure, (panel,) = ocp.files.style.new_figure()
        panel.plot(tables[""]["x"])
        return figure

    def fail(progress):
        raise ocp.SolveError("It did not converge.")

    def line(status):
        return command.Item(lambda _: {"": stacked([{"x": [1, 2], "status": status}])}, draw)

    quick = {"bad": command.Item(fail, draw), "good": line("solved"), "gap": line("disagreement")}
    monkeypatch.setattr(command, "ITEMS", quick)
    monkeypatch.setattr(ocp, "enable_cache", lambda: None)


def test_only_writes_one_figure_with_its_data(items, tmp_path):
    assert command.main(["--out", str(tmp_path), "--only", "good"]) == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["good.csv", "good.pdf", "good.png"]


@pytest.mark.parametrize(("name", "message"), [("bad", "did not converge"), ("gap", "not solved")])
def test_a_failure_is_reported_and_stops_nothing(items, tmp_path, capsys, name, message):
    assert command.main(["--out", str(tmp_path), "--only", name, "good"]) == 1
    assert message in capsys.readouterr().err
    assert (tmp_path / "good.png").exists()


def test_a_file_in_place_of_the_folder_is_refused_before_any_work(items, tmp_path, capsys):
    (tmp_path / "taken").write_text("mine")
    with pytest.raises(SystemExit, match="2"):
        command.main(["--out", str(tmp_path / "taken")])
    assert "is not a folder" in capsys.readouterr().err
