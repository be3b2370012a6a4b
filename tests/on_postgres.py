"""A plugin that puts the tests' profile on PostgreSQL: ``.ci/postgres pytest -p tests.on_postgres``."""

import os
from pathlib import Path


def pytest_sessionstart():
    from aiida.manage import configuration

    config = configuration.get_config(create=True)
    storage = {
        "database_engine": "postgresql_psycopg",
        "database_hostname": "127.0.0.1",
        "database_port": int(os.environ["LIBERI_POSTGRES_PORT"]),
        "database_username": "liberi",
        "database_password": os.environ["LIBERI_POSTGRES_PASSWORD"],
        "database_name": "liberi",
        "repository_uri": (Path(config.dirpath) / "repository").as_uri(),
    }
    configuration.create_profile(
        config,
        name="postgres",
        email="test@localhost",
        storage_backend="core.psql_dos",
        storage_config=storage,
    )
    config.set_default_profile("postgres")
    config.store()


def pytest_terminal_summary(terminalreporter):
    from aiida.manage import get_manager

    terminalreporter.write_line(f"storage: {get_manager().get_profile().storage_backend}")
