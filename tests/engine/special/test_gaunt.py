from concurrent.futures import ThreadPoolExecutor

from aiida_liberi.engine.special import gaunt


def test_threads_that_ask_for_a_new_table_at_once_get_the_one_that_is_kept():
    """Compiled code holds only the address of a table."""
    gaunt._single_table.cache_clear()
    with ThreadPoolExecutor(4) as pool:
        tables = list(pool.map(lambda _: gaunt.axial_couplings(40, single=True)[0], range(4)))
    assert all(table is gaunt.axial_couplings(40, single=True)[0] for table in tables)
