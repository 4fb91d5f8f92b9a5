from rredcot.files import Journal


def test_a_journal_reopens_with_its_whole_records_after_a_kill_in_mid_line(tmp_path):
    path = tmp_path / "store" / "journal.jsonl"
    Journal(path).add({"key": "a", "value": 1}, {"key": "b", "value": 2})
    with path.open("a") as file:
        file.write('{"key": "c", "val')

    journal = Journal(path)
    assert list(journal) == ["a", "b"]
    journal.add({"key": "c", "value": 3}, {"key": "a", "value": 4})
    assert journal == Journal(path)
    assert {key: record["value"] for key, record in journal.items()} == {"a": 4, "b": 2, "c": 3}
