"""The manifests on a real control plane with the Dask operator. With no kubelet, no pod starts."""

import json
import os
import subprocess

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from servers import LOOPBACK, kill_family, logged, prepared
from support import ROOT, wait_for

SERVER = f"https://{LOOPBACK}:6443"
CONTROLLERS = "deployment,replicaset,job,cronjob,garbagecollector,serviceaccount"


def write_credentials(folder):
    key = rsa.generate_private_key(65537, 2048).private_bytes(
        serialization.Encoding.PEM,
        serialization.PrivateFormat.TraditionalOpenSSL,
        serialization.NoEncryption(),
    )
    (folder / "accounts.key").write_bytes(key)
    (folder / "tokens.csv").write_text("dummy-token,tests,1,system:masters\n")
    cluster = {"server": SERVER, "certificate-authority": str(folder / "apiserver.crt")}
    context = {"cluster": "tests", "user": "tests", "namespace": "default"}
    config = {
        "apiVersion": "v1",
        "kind": "Config",
        "current-context": "tests",
        "clusters": [{"name": "tests", "cluster": cluster}],
        "users": [{"name": "tests", "user": {"token": "dummy-token"}}],
        "contexts": [{"name": "tests", "context": context}],
    }
    (folder / "config").write_text(json.dumps(config))


@pytest.fixture
def kubectl(network, tmp_path):
    """All of it runs on the loopback of a network namespace."""
    testbed, within, processes = prepared("kubernetes"), network.machine()["within"], []
    options = {"cwd": tmp_path, "env": os.environ | {"KUBECONFIG": str(tmp_path / "config")}}
    write_credentials(tmp_path)

    def start(program, arguments):
        log = tmp_path / f"{program.rpartition('/')[2]}.log"
        processes.append(logged(log, *within, testbed / program, *arguments.split(), **options))

    def kubectl(*arguments, check=True):
        command = [*within, testbed / "bin/kubectl", "--cache-dir=cache", *arguments]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120, **options)
        assert not (check and done.returncode), done.stderr
        return done

    try:
        start("bin/etcd", "--unsafe-no-fsync")
        start(
            "bin/kube-apiserver",
            f"--etcd-servers http://{LOOPBACK}:2379 --bind-address {LOOPBACK} "
            f"--advertise-address {LOOPBACK} --endpoint-reconciler-type none --cert-dir . "
            "--token-auth-file tokens.csv --authorization-mode RBAC "
            "--service-account-key-file accounts.key "
            "--service-account-signing-key-file accounts.key "
            f"--service-account-issuer {SERVER} --service-cluster-ip-range 10.96.0.0/24",
        )
        wait_for(lambda: kubectl("get", "--raw=/readyz", check=False).stdout == "ok", "Kubernetes")
        start(
            "bin/kube-controller-manager",
            f"--kubeconfig config --secure-port 0 --leader-elect=false --controllers {CONTROLLERS}",
        )
        (crds,) = testbed.glob("operator/**/dask-kubernetes-operator/crds")
        kubectl("apply", "--server-side", "--filename", crds)
        kubectl("wait", "--for=condition=Established", "crd", "--all")
        start(
            "operator/bin/kopf",
            "run -m dask_kubernetes.operator.controller --all-namespaces --standalone",
        )
        yield kubectl
    finally:
        while processes:
            kill_family(processes.pop())


def test_the_manifests_become_pods_under_the_restricted_security_level(kubectl):
    def pods():
        return json.loads(kubectl("get", "pods", "--output=json").stdout)["items"]

    kubectl("label", "namespace", "default", "pod-security.kubernetes.io/enforce=restricted")
    wait_for(lambda: kubectl("get", "serviceaccounts").stdout, "the default account")
    assert "violates PodSecurity" in kubectl("run", "lax", "--image=none", check=False).stderr
    kubectl("apply", "--validate=strict", "--filename", ROOT / "deploy/kubernetes")
    kubectl("create", "job", "tonight", "--from=cronjob/fieldmill-rebuild")
    wait_for(lambda: len(pods()) == 11, "a scheduler, eight workers, a driver and a rebuild")

    found = {pod["spec"]["containers"][0]["name"]: pod for pod in pods()}
    assert found.keys() == {"scheduler", "worker", "driver", "rebuild"}
    service = json.loads(kubectl("get", "service", "fieldmill-head-scheduler", "-ojson").stdout)
    assert service["spec"]["selector"].items() <= found["scheduler"]["metadata"]["labels"].items()
    policy = json.loads(kubectl("get", "networkpolicy", "fieldmill-head", "-ojson").stdout)
    admitted = policy["spec"]["ingress"][0]["from"][0]["podSelector"]["matchLabels"].items()
    for name in ("driver", "worker"):
        variables = {
            each["name"]: each["value"] for each in found[name]["spec"]["containers"][0]["env"]
        }
        assert variables["DASK_SCHEDULER_ADDRESS"].startswith("tcp://fieldmill-head-scheduler.")
        assert admitted <= found[name]["metadata"]["labels"].items()
    assert not admitted <= found["rebuild"]["metadata"]["labels"].items()
