"""The .deb, from installation to purge."""

import os
from datetime import datetime
from pathlib import Path

from support import (
    CONFIG,
    DEB,
    LIVE,
    SINKS,
    STATE,
    VERSION,
    Check,
    Process,
    as_user,
    dpkg,
    heat_meter,
    journalled_times,
    libraries_under,
    new_folder,
    origins,
    records_in,
    run,
    succeeds,
)

JOURNAL = STATE / "journal.db"


def next_version() -> Path:
    """The same package under a higher version, with another default config."""
    root, deb = new_folder() / "root", new_folder() / "next.deb"
    run("dpkg-deb", "--raw-extract", DEB, root)
    run("sed", "-i", "s/^Version: .*/&+1/", root / "DEBIAN/control")
    run("sed", "-i", "1i # A new default.", f"{root}{CONFIG}")
    run("dpkg-deb", "-Znone", "--build", root, deb)
    return deb


class Deb(Check):
    def setUp(self):
        self.install()
        self.meterd = [*as_user("meterd"), "/usr/bin/meterd"]

    def collect(self) -> Process:
        collector = self.start(*self.meterd, "run")
        collector.wait_for("the start", lambda: "is collecting" in collector.log())
        return collector

    def add_meter_and_sinks(self) -> None:
        address = self.simulate(self.meterd, "vkt9", "-o", "depth=3")
        CONFIG.write_text(CONFIG.read_text() + SINKS + heat_meter(f'tcp = "{address}"'))

    def pretend_systemd(self) -> Path:
        """Makes the package's scripts see a systemd, and gives the file of their calls to it."""
        calls, systemctl = new_folder() / "calls", Path("/usr/local/bin/systemctl")
        systemctl.write_text(f'#!/bin/sh\necho "$*" >>{calls}\necho enabled\n')
        systemctl.chmod(0o755)
        os.makedirs("/run/systemd/system")
        Path("/usr/sbin/policy-rc.d").unlink(missing_ok=True)
        self.addCleanup(run, "rm", "-r", systemctl, "/run/systemd")
        return calls

    def test_it_holds_every_part_and_its_config_is_private_and_valid(self):
        files = dpkg("--listfiles", "meterd").splitlines()
        for part in [
            "include/meterd_plugin.h",
            "share/meterd/profiles/sdm630.toml",
            "share/meterd/grafana/dashboards/overview.json",
            "share/meterd/grafana/provisioning/datasources/meterd.yaml",
            "share/man/man1/meterd.1.gz",
            "share/man/man1/meterd-read.1.gz",
            "share/bash-completion/completions/meterd",
            "share/fish/vendor_completions.d/meterd.fish",
            "share/zsh/vendor-completions/_meterd",
            "share/doc/meterd/examples/70-meterd.rules",
        ]:
            self.assertIn(f"/usr/{part}", files)
        self.assertEqual(origins(run(*self.meterd, "plugins")), libraries_under("/usr"))
        self.assertIn("dialout", run("id", "-Gn", "meterd").split())
        self.assertTrue(Path("/etc/systemd/system/multi-user.target.wants/meterd.service").exists())

        self.assertIn(f"{CONFIG}: ok", run(*self.meterd, "check"))
        self.assertEqual(run("stat", "-c", "%U:%G %a", CONFIG), "root:meterd 640\n")
        self.assertFalse(succeeds(*as_user("nobody"), "ls", CONFIG.parent / "conf.d"))
        self.assertTrue(succeeds(*as_user("nobody"), "meterd", "plugins"))
        self.assertEqual(self.collect().stop(), 0)

    def test_an_upgrade_keeps_the_config_and_the_backlog_which_is_then_delivered(self):
        self.add_meter_and_sinks()
        edited = CONFIG.read_text()
        own_library = Path("/usr/local/lib/meterd/plugins/libmeterd_bs17.so")
        run("cp", "/usr/lib/meterd/plugins/libmeterd_bs17.so", own_library)
        old = self.collect()
        old.wait_for("a backlog", lambda: len(journalled_times(JOURNAL, LIVE)) >= 3)

        calls = self.pretend_systemd()
        dpkg("--force-confold", "--install", next_version())
        self.assertEqual(run("dpkg-query", "-Wf", "${Version}", "meterd"), f"{VERSION}+1")
        self.assertIn("restart meterd.service", calls.read_text())
        self.assertEqual(CONFIG.read_text(), edited)
        self.assertEqual(run("stat", "-c", "%U:%G %a", CONFIG), "root:meterd 640\n")
        self.assertEqual(origins(run(*self.meterd, "plugins"))["bs17"], str(own_library))
        self.assertEqual(old.stop(), 0)
        backlog = journalled_times(JOURNAL, LIVE)

        subscriber = self.start_servers()
        new = self.collect()

        def delivered() -> set[int]:
            records = records_in(subscriber.lines(), stream="live")
            return {round(datetime.fromisoformat(r["time"]).timestamp() * 1000) for r in records}

        new.wait_for("the backlog and a new record", lambda: delivered() > backlog)
        self.assert_delivers(new, subscriber, "live")
        self.assert_delivers(new, subscriber, "hourly")

    def test_a_removal_stops_the_service_and_not_even_a_purge_takes_the_journal(self):
        self.collect().stop()
        journal = JOURNAL.read_bytes()
        calls = self.pretend_systemd()

        dpkg("--remove", "meterd")
        self.assertIn("stop meterd.service", calls.read_text())
        self.assertFalse(Path("/usr/bin/meterd").exists())
        self.assertTrue(CONFIG.exists())
        self.assertEqual(JOURNAL.read_bytes(), journal)

        self.assertIn("journal is kept", dpkg("--purge", "meterd"))
        self.assertFalse(CONFIG.parent.exists())
        self.assertEqual(JOURNAL.read_bytes(), journal)
