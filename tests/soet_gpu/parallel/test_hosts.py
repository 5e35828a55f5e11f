"""Jobs that cross a network. Each host is a network namespace that the test makes, and they reach only each other."""

import os
import shutil
import signal
import subprocess
import sys
import time
import uuid
from pathlib import Path

import pytest

import soet_gpu
from jobs import BIN, SOET, faulty, finish, wait_for

ADDRESSES = [f"192.0.2.{number}" for number in (1, 2, 3)]
"""These are set aside for documentation, and exist only inside the namespaces."""
WORDS = "run -L 6 -N 4 -M 0 -U 1:12 --batch-size 1 --device cpu -o out"
ENDLESS = "hubbard -L 4,30,32 -U 4 --method dmrg -o out --device cpu"
# In place of ssh.
ENTER = """#!/usr/bin/env bash
while [[ $1 == -* ]]; do shift; done
exec ip netns exec "{prefix}-$1" unshare --uts bash -c "hostname host-${{1##*.}} && ${{*:2}}"
"""


def ip(words):
    return subprocess.run(["ip", *words.split()], check=True, capture_output=True, text=True).stdout


class Hosts:
    def __init__(self):
        self.prefix, self.made = f"soet-{uuid.uuid4().hex[:8]}", []

    def make(self):
        switch = self._add("switch")
        ip(f"-n {switch} link add name bridge0 up type bridge")
        for number, address in enumerate(ADDRESSES):
            host = self._add(address)
            ip(f"-n {switch} link add port{number} type veth peer name eth0 netns {host}")
            ip(f"-n {switch} link set port{number} master bridge0 up")
            ip(f"-n {host} address add {address}/24 dev eth0")
            ip(f"-n {host} link set eth0 up")
            ip(f"-n {host} link set lo up")
            # The launcher waits for a silent host until TCP gives up, which by default takes a quarter of an hour.
            ip(f"netns exec {host} sysctl net.ipv4.tcp_retries2=3")
        self._await_links()

    def _await_links(self):
        """A link comes up a moment after it is told to."""
        for _ in range(600):
            links = [line for name in self.made for line in ip(f"-n {name} -brief link").splitlines()]
            if all(line.split()[1] == "UP" for line in links if line.startswith(("eth", "port", "bridge"))):
                return
            time.sleep(0.05)
        raise AssertionError(f"the links never came up: {links}")

    def _add(self, name):
        ip(f"netns add {self.prefix}-{name}")
        self.made.append(f"{self.prefix}-{name}")
        return self.made[-1]

    def launcher(self):
        script = Path("enter").resolve()
        script.write_text(ENTER.format(prefix=self.prefix))
        script.chmod(0o755)
        options = f"-launcher rsh -launcher-exec {script} -iface eth0 -hosts {','.join(ADDRESSES)} -n 3"
        network = "-genv UCX_TLS tcp,self -genv UCX_NET_DEVICES eth0 -genv FI_PROVIDER tcp"
        return ["ip", "netns", "exec", self.made[1], str(BIN / "mpirun"), *options.split(), *network.split()]

    def connect(self, number, is_connected):
        """Its packets are dropped in silence, as by a broken switch."""
        ip(f"-n {self.made[0]} link set port{number} {'master bridge0' if is_connected else 'nomaster'}")
        self._await_links()

    def remove(self):
        for name in self.made:
            listed = subprocess.run(["ip", "netns", "pids", name], capture_output=True, text=True, check=False)
            for process in listed.stdout.split():  # only our job is in there
                subprocess.run(["kill", "-KILL", process], capture_output=True, check=False)
            ip(f"netns delete {name}")


@pytest.fixture
def hosts():
    if (
        "TEST_MPIRUN" in os.environ
        or sys.platform != "linux"
        or not (all(map(shutil.which, ["ip", "unshare", "sysctl"])))
    ):
        pytest.skip("needs MPICH's launcher, and Linux with ip, unshare and sysctl")
    made = Hosts()
    try:
        try:
            made.make()
        except subprocess.CalledProcessError as error:
            pytest.skip(f"may not make network namespaces: {error.stderr.strip()}")
        yield made
    finally:
        made.remove()


def test_a_campaign_on_three_hosts(start, hosts):
    noting_the_host = ["sh", "-c", 'touch "$(uname -n).host" && exec "$@"', "sh"]
    outcome = finish(start(f"{WORDS} --json", program=[*hosts.launcher(), *noting_the_host, *SOET]))
    assert outcome.status == 0, outcome.err
    assert len(list(Path().glob("*.host"))) == 3
    expected = [result.total_energy for result in soet_gpu.sweep(L=6, N=4, M=0, U="1:12")]
    assert [row["total_energy"] for row in outcome.rows] == pytest.approx(expected, abs=1e-5)
    assert len({path.stem.split("-")[1] for path in Path("out/parts").iterdir()}) == 3


def test_a_stop_reaches_every_host(start, hosts):
    job = start(ENDLESS, program=[*hosts.launcher(), *SOET])
    wait_for("out/parts/*.h5")
    job.send_signal(signal.SIGUSR1)
    outcome = finish(job)
    assert outcome.status == 3
    assert "stopped by SIGUSR1 with 1 of 3" in outcome.err


def test_the_job_ends_when_a_host_is_cut_off_and_the_same_command_resumes(start, hosts):
    words = WORDS.replace("1:12", "0.02:20:0.02")
    job = start(words, program=[*hosts.launcher(), *faulty("impatient", 0)])
    wait_for("out/parts/*.h5")
    hosts.connect(2, False)
    assert finish(job).status != 0
    survivors = {result.U: result.total_energy for result in soet_gpu.load("out")}
    hosts.connect(2, True)
    resumed = finish(start(words.replace("--batch-size 1", "--json"), program=[*hosts.launcher(), *SOET]))
    assert (resumed.status, len(resumed.rows)) == (0, 1000)
    assert f"{len(survivors)} already done" in resumed.err
    assert survivors.items() <= {row["U"]: row["total_energy"] for row in resumed.rows}.items()
