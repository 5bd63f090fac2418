"""The options that say how to reach a cluster and read its events. No secret is ever a flag's value."""

import os
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from halfwidth.cli.options import FILE, Decorator, option, stacked
from halfwidth.model.errors import InputError

if TYPE_CHECKING:
    from halfwidth.runtime.cluster.tokens import Tokens

PRESETS = ["halfwidth", "segment", "growthbook", "eppo", "statsig", "unleash", "posthog", "opentelemetry", "ga4"]


def secret_option(name: str, what: str) -> Decorator:
    return option(f"--{name}-file", type=FILE, help=f"Holds {what}; or set {_variable(name)}.")


def secret(name: str, file: Path | None) -> str | None:
    try:
        return file.read_text("utf-8-sig").rstrip("\r\n") if file else os.environ.get(_variable(name))
    except (OSError, UnicodeError) as error:
        raise InputError(f"can't read {file}: {getattr(error, 'strerror', 'it is not UTF-8')}") from None


def _variable(name: str) -> str:
    return "HALFWIDTH_" + name.upper().replace("-", "_")


def gathering(gather: Callable[[dict[str, Any]], None]) -> Decorator:
    """`gather` replaces several of a command's arguments by what they stand for."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(command)
        def run(**arguments: Any) -> Any:
            gather(arguments)
            return command(**arguments)

        return run

    return decorate


def cluster(*roles: str, only_with: str | None = None) -> Decorator:
    """The command gets a `client`, which names the cluster and the topics of these roles.

    Without the flag `only_with`, it gets the bare options instead, and is spared the time to load Kafka's client.
    """

    def gather(arguments: dict[str, Any]) -> None:
        if only_with and not arguments[only_with]:
            return
        from halfwidth.runtime.cluster.client import Client
        from halfwidth.runtime.cluster.connection import Connection
        from halfwidth.runtime.cluster.security import Security
        from halfwidth.runtime.cluster.topics import Topics

        take = arguments.pop
        tls = take("tls"), take("tls_ca"), take("tls_cert"), take("tls_key")
        key_password = secret("tls-key-password", take("tls_key_password_file"))
        lenient = take("tls_lenient")
        tokens, mechanism = _tokens(take, lenient), take("sasl_mechanism")
        mechanism = mechanism or ("OAUTHBEARER" if tokens else None)
        sasl = mechanism, take("sasl_username"), secret("sasl-password", take("sasl_password_file"))
        renamed = {role: name for role in roles if (name := take(f"{role}_topic"))}
        connection = Connection(take("broker"), Security(*tls, key_password, *sasl, tokens, lenient))
        arguments["client"] = Client(connection, Topics(take("prefix"), renamed))

    mechanisms = click.Choice(["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"], case_sensitive=False)
    return stacked(
        option(
            "--broker", default="127.0.0.1:9092", metavar="HOST:PORT", help="Kafka's address, or a list with commas."
        ),
        option("--prefix", default="halfwidth", help="Starts every topic's name, and names the consumer group."),
        *(option(f"--{role}-topic", metavar="NAME", help=f"Use this topic for PREFIX.{role}.") for role in roles),
        option("--tls", is_flag=True, help="Use TLS. --tls-ca and --tls-cert imply it."),
        option("--tls-ca", type=FILE, help="Trust this authority, not the system's."),
        option("--tls-cert", type=FILE, help="The client's certificate, for mutual TLS."),
        option("--tls-key", type=FILE, help="Its key, unless that is in the same file."),
        secret_option("tls-key-password", "the key's password"),
        option("--tls-lenient", is_flag=True, help="Check certificates as Python 3.12 does, on a later one."),
        option("--sasl-mechanism", type=mechanisms),
        option("--sasl-username", help="With PLAIN or SCRAM."),
        secret_option("sasl-password", "the password"),
        _oauth,
        gathering(gather),
    )


_oauth = stacked(
    option("--oauth-token-url", metavar="URL", help="Get tokens here, with client credentials."),
    option("--oauth-client-id", help="Who asks for tokens."),
    secret_option("oauth-client-secret", "the client's secret"),
    option("--oauth-scope", help="What they are for."),
    option("--oauth-audience", help="Whom the token is for, as Auth0 and some others want to know."),
    option("--oauth-ca", type=FILE, help="Trust this authority at that URL, not the system's."),
    option("--oauth-token-file", type=FILE, help="Read tokens from this file, which something else renews."),
    option("--oauth-token-command", metavar="COMMAND", help="Run this, without a shell, to print a token."),
    option("--msk-region", metavar="REGION", help="Sign tokens for Amazon MSK's IAM. Needs the msk extra."),
    option("--sasl-extension", multiple=True, metavar="NAME=VALUE", help="Sent with each token."),
)


def _tokens(take: Callable[[str], Any], lenient: bool) -> "Tokens | None":
    from halfwidth.runtime.cluster import tokens
    from halfwidth.runtime.http.tls import tls_context

    url, client_id, secret_file, ca = (
        take(f"oauth_{name}") for name in ("token_url", "client_id", "client_secret_file", "ca")
    )
    asked = {name: take(f"oauth_{name}") for name in ("scope", "audience")}
    makers: dict[str, Callable[[Any], tokens.Source]] = {
        "oauth_token_file": tokens.from_file,
        "oauth_token_command": tokens.from_command,
        "msk_region": tokens.from_aws,
    }
    found = [make(value) for name, make in makers.items() if (value := take(name))]
    if url or client_id:
        if not (url and client_id and (client_secret := secret("oauth-client-secret", secret_file))):
            raise InputError(
                "client credentials need --oauth-token-url, --oauth-client-id, and a secret in "
                "HALFWIDTH_OAUTH_CLIENT_SECRET or --oauth-client-secret-file"
            )
        found.append(tokens.from_endpoint(url, client_id, client_secret, asked, tls_context(ca, lenient)))
    if len(found) > 1:
        raise InputError("give one of --oauth-token-url, --oauth-token-file, --oauth-token-command and --msk-region")
    extensions = tokens.parse_extensions(take("sasl_extension"))
    return tokens.Tokens(found[0], extensions) if found else None


def _gather_sources(arguments: dict[str, Any]) -> None:
    from halfwidth.model.sources import load_sources

    arguments["sources"] = load_sources(path) if (path := arguments["sources"]) else []


def _gather_registry(arguments: dict[str, Any]) -> None:
    url, username, file, ca = (
        arguments.pop(f"schema_registry{end}") for end in ("", "_username", "_password_file", "_ca")
    )
    password, lenient = (
        secret("schema-registry-password", file),
        click.get_current_context().params.get("tls_lenient", False),
    )
    arguments["registry"] = None
    if url:
        from halfwidth.runtime.http.registry import Registry

        arguments["registry"] = Registry(url, username, password, ca, lenient)


sources = stacked(
    option("--sources", type=FILE, help="A file that says how to read your existing topics."),
    gathering(_gather_sources),
)
preset = option("--preset", type=click.Choice(PRESETS), help="Read events as this vendor writes them.")
registry = stacked(
    option("--schema-registry", metavar="URL", help="The registry of your Avro, Protobuf or JSON schemas."),
    option("--schema-registry-username", help="For the registry's basic login."),
    secret_option("schema-registry-password", "the registry's password"),
    option("--schema-registry-ca", type=FILE, help="Trust this authority, not the system's."),
    gathering(_gather_registry),
)
