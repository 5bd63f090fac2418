"""A real broker that is set up as a hosted one is: TLS, SASL, ACLs, a policy on topics and Kafka's default limits.

Its plain listener is the administrator's.
"""

import shutil
import socket
import struct
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest.mock import patch

import trustme
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    AdminClient,
    ResourcePatternType,
    ResourceType,
    ScramCredentialInfo,
    ScramMechanism,
    UserScramCredentialUpsertion,
)
from cryptography.hazmat.primitives import serialization as pem

from halfwidth.runtime.local import kafka as local
from halfwidth.runtime.local.kafka import LocalKafka
from halfwidth.runtime.local.processes import free_port
from tests.support.needs import lacking

PASSWORD = "s3cret-pass"
# The rights that docs/operate.md lists, each on names that start with the prefix.
RIGHTS = {
    ResourceType.TOPIC: [AclOperation.READ, AclOperation.WRITE, AclOperation.DESCRIBE_CONFIGS],
    ResourceType.GROUP: [AclOperation.READ],
    ResourceType.TRANSACTIONAL_ID: [AclOperation.WRITE],
}


@contextmanager
def hosted_kafka(folder):
    ports = {name: free_port() for name in ("TLS", "MUTUAL", "SASL", "BARE", "OAUTH")}
    authority, stranger = trustme.CA(), trustme.CA()
    for name, issuer in ("", authority), ("other-", stranger):
        issuer.cert_pem.write_to_path(folder / f"{name}ca.pem")
        issuer.issue_cert("app", common_name="app").private_key_and_cert_chain_pem.write_to_path(
            folder / f"{name}app.pem"
        )
    (folder / "password").write_text(PASSWORD + "\n")
    kafka = LocalKafka(free_port(), folder / "kafka")
    kafka.settings |= _settings(authority)
    kafka.settings["listeners"] += "".join(f",{name}://127.0.0.1:{port}" for name, port in ports.items())
    with patch.object(local, "java", _with_policy(folder)):
        kafka.start()
    with ExitStack() as closing:
        closing.callback(kafka.stop, 0)
        admin = AdminClient({"bootstrap.servers": kafka.address})
        for mechanism in (ScramMechanism.SCRAM_SHA_256, ScramMechanism.SCRAM_SHA_512):
            user = UserScramCredentialUpsertion("app", ScramCredentialInfo(mechanism, 4096), PASSWORD.encode())
            admin.alter_user_scram_credentials([user])["app"].result()
        rights = [
            AclBinding(kind, "test-", ResourcePatternType.PREFIXED, "User:app", "*", operation, AclPermissionType.ALLOW)
            for kind, operations in RIGHTS.items()
            for operation in operations
        ]
        for created in admin.create_acls(rights).values():
            created.result()
        yield kafka, folder, {name: f"127.0.0.1:{port}" for name, port in ports.items()}


def _with_policy(folder):
    if not shutil.which("javac"):
        lacking("a policy on topics needs javac")
    java, jars = local.java, local.java("")[-2]
    subprocess.run(
        ["javac", "--release", "17", "-proc:none", "-cp", jars, "-d", folder, Path(__file__).with_name("Policy.java")],
        check=True,
    )
    return lambda *arguments: [f"{jars}:{folder}" if each == jars else each for each in java(*arguments)]


def _settings(authority):
    server = authority.issue_cert("127.0.0.1")
    key = pem.load_pem_private_key(server.private_key_pem.bytes(), None)
    protocols = "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,TLS:SSL,MUTUAL:SSL,SASL:SASL_SSL,BARE:SASL_PLAINTEXT"
    bearer = (
        "listener.name.oauth.oauthbearer."  # Kafka's own validator checks the claims of a JWT that has no signature
    )
    module = "org.apache.kafka.common.security.{} required{};"
    logins = {"plain": module.format("plain.PlainLoginModule", f' user_app="{PASSWORD}"')}
    logins |= dict.fromkeys(["scram-sha-256", "scram-sha-512"], module.format("scram.ScramLoginModule", ""))
    return {
        "listener.security.protocol.map": protocols + ",OAUTH:SASL_SSL",
        "ssl.keystore.type": "PEM",
        "ssl.keystore.key": key.private_bytes(pem.Encoding.PEM, pem.PrivateFormat.PKCS8, pem.NoEncryption()).decode(),
        "ssl.keystore.certificate.chain": server.cert_chain_pems[0].bytes().decode(),
        "ssl.truststore.type": "PEM",
        "ssl.truststore.certificates": authority.cert_pem.bytes().decode(),
        "ssl.principal.mapping.rules": "RULE:^.*CN=([^,]*).*$/$1/,DEFAULT",
        "listener.name.mutual.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
        **{
            f"listener.name.{at}.{name}.sasl.jaas.config": text
            for at in ("sasl", "bare")
            for name, text in logins.items()
        },
        "listener.name.oauth.sasl.enabled.mechanisms": "OAUTHBEARER",
        bearer + "sasl.jaas.config": module.format(
            "oauthbearer.OAuthBearerLoginModule",
            ' unsecuredLoginStringClaim_sub="broker" unsecuredValidatorRequiredScope="kafka"',
        ),
        bearer + "connections.max.reauth.ms": "3600000",  # so that a connection ends with its token
        "create.topic.policy.class.name": "Policy",
        "group.min.session.timeout.ms": "6000",
        "transaction.abort.timed.out.transaction.cleanup.interval.ms": "200",
        "quota.window.num": "3",
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS",
    }


def flags_of(secure, listener, *more):
    _, folder, addresses = secure
    flags = ["--broker", addresses[listener], *([] if listener == "BARE" else ["--tls-ca", "@ca.pem"]), *more]
    return [str(folder / each[1:]) if each[0] == "@" else each for each in flags]


def sasl(mechanism):
    return "--sasl-mechanism", mechanism, "--sasl-username", "app", "--sasl-password-file", "@password"


def as_app(secure, deployment):
    """From now on, its commands and workers have only the listed rights."""
    deployment.flags = [*flags_of(secure, "SASL", *sasl("PLAIN")), "--prefix", deployment.prefix]


def deny(deployment, kind, operation, prefix):
    binding = AclBinding(kind, prefix, ResourcePatternType.PREFIXED, "User:app", "*", operation, AclPermissionType.DENY)
    deployment.admin.create_acls([binding])[binding].result()


def set_produce_quota(broker, user, bytes_per_second):
    """AlterClientQuotas, which neither Python client has. None removes the quota."""

    def text(value):
        return struct.pack(">h", len(value)) + value.encode()

    one = struct.pack(">i", 1)
    header = struct.pack(">hhi", 49, 0, 0) + text("tests")
    change = text("producer_byte_rate") + struct.pack(">d?", bytes_per_second or 0, bytes_per_second is None)
    request = header + one + one + text("user") + text(user) + one + change + b"\0"
    with socket.create_connection(("127.0.0.1", int(broker.split(":")[1])), 30) as connection:
        connection.sendall(struct.pack(">i", len(request)) + request)
        assert connection.recv(18, socket.MSG_WAITALL)[16:] == b"\0\0"  # the error code
