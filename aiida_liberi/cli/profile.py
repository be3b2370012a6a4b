"""Find the user's AiiDA profile, code and nodes; and on a first run, make a profile."""

import getpass
import logging
import warnings
from contextlib import suppress

import click
from aiida import orm
from aiida.common import exceptions
from aiida.manage import configuration, get_manager
from aiida.manage.configuration.config import Config

from aiida_liberi.calculations.code import local_code, setting_up
from aiida_liberi.errors import InputError

PROFILE = "liberi"


def load_profile(name: str | None = None, create: bool = False) -> configuration.Profile:
    """The named profile, or else the one that `verdi` has loaded, or else the default one.

    With `create`, a profile is made if there is none.
    """
    # The SSH libraries warn of their own use of old ciphers as they are imported. No user can act on that.
    warnings.filterwarnings("ignore", ".*(deprecated|has been moved)", module=r"(asyncssh|paramiko)\b")
    manager = get_manager()
    if name is None and (loaded := manager.get_profile()) is not None:
        return loaded
    try:
        with setting_up():
            name = _chosen(configuration.get_config(create=True), name, create)
        profile = configuration.load_profile(name, allow_switch=True)
        manager.get_profile_storage()
    except exceptions.AiidaException as error:
        raise InputError(f"AiiDA's profile cannot be used: {' '.join(str(error).split())}") from None
    return profile


def _chosen(config: Config, name: str | None, create: bool) -> str:
    """The name of the profile to load. With `create`, ours is made if there is no default one."""
    if name is not None and name not in config.profile_names:
        others = (
            f"the profiles are {', '.join(config.profile_names)}" if config.profile_names else "there is none"
        )
        raise InputError(f"there is no profile {name!r} in {config.dirpath}: {others}")
    if name := name or config.default_profile_name:
        return name
    if PROFILE not in config.profile_names:
        if not create:
            raise InputError(
                f"nothing is stored yet: {config.dirpath} has no default profile. `run` makes one"
            )
        _create(config)
    return PROFILE


def _create(config: Config) -> None:
    """Make the profile `liberi`, on SQLite and ZeroMQ, which need no service to be installed."""
    user = "user"
    with suppress(KeyError, OSError):
        user = getpass.getuser()
    # AiiDA reports on its storage to the standard output, which --json owns.
    logging.disable(logging.INFO + 5)
    try:
        configuration.create_profile(
            config,
            name=PROFILE,
            email=f"{user}@localhost",
            storage_backend="core.sqlite_dos",
            storage_config={},
            broker_backend="core.zeromq",
            broker_config={},
        )
    finally:
        logging.disable(logging.NOTSET)
    config.set_option("runner.poll.interval", 1, scope=PROFILE)
    config.set_option("caching.enabled_for", ["aiida.calculations:liberi.*"], scope=PROFILE)
    if config.profile_names == [PROFILE]:
        config.set_default_profile(PROFILE)
    config.store()
    click.echo(f"Made the AiiDA profile {PROFILE!r} (SQLite and ZeroMQ) in {config.dirpath}", err=True)


def load_code(label: str | None) -> orm.AbstractCode:
    """The code of this label, number or UUID, or else this Python on this machine."""
    if label is None:
        return local_code()
    try:
        code = orm.load_code(label)
    except (exceptions.NotExistent, exceptions.MultipleObjectsError, ValueError):
        codes = ", ".join(code.full_label for code in orm.QueryBuilder().append(orm.Code).all(flat=True))
        raise InputError(f"--code {label} names no single code: the profile has {codes or 'none'}") from None
    user = orm.User.collection.get_default()
    if code.computer is None or user is None or not code.computer.is_user_configured(user):
        raise InputError(
            f"--code {label} needs a computer that is configured: see `verdi computer configure`"
        )
    return code


def load_node(identifier: str) -> orm.Node:
    """The node of this number or UUID."""
    try:
        return orm.load_node(identifier)
    except (exceptions.NotExistent, ValueError, OverflowError):
        raise InputError(f"there is no node {identifier}") from None
    except exceptions.MultipleObjectsError:
        raise InputError(f"more than one node fits {identifier}") from None
