from sunahead.service.inputs import Source


def test_the_latest_input_ignores_a_backlog_but_follows_a_clock_that_is_set_back():
    source = Source()
    source.accept(9000, 8990)
    source.accept(9001, 8000)
    assert (source.accepted, source.latest_s) == (2, 8990)
    source.accept(5000, 4990)
    assert source.latest_s == 4990
