import source_separation


def test_sources_are_recovered(capsys):
    source_separation.main()
    assert float(capsys.readouterr().out.split()[-1]) > 0.999
