"""The command that remakes the manual's figures, with parts that only print."""

from click.testing import CliRunner

from benchmarks import remake


def test_parts_are_chosen_skipped_and_resumed(tmp_path, monkeypatch):
    parts = {"broken": "-c exit(1)", "plain": "-c print(1)", "outside": "-c print(r'{data}')"}
    monkeypatch.setattr(remake, "PARTS", parts)
    runs = tmp_path / "two words"

    def run(*words):
        return CliRunner().invoke(remake.main, ["--runs", str(runs), *words])

    first = run()
    assert first.exit_code == 1 and "failed: broken." in first.output and "outside: skipped" in first.output
    assert {path.name: path.read_text() for path in runs.glob("*.txt")} == {"plain.txt": "1\n"}

    parts |= {"broken": "-c print(2)", "plain": "-c exit(1)", "strong": "-c print(3)"}
    assert run("strong").output.count("running") == 1
    second = run("--data", str(runs))
    assert second.exit_code == 0 and "plain: finished already" in second.output
    assert (runs / "outside.txt").read_text() == f"{runs}\n" and (runs / "broken.txt").read_text() == "2\n"
