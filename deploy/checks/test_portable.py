"""The tarball and `cargo install`, for a user with no rights, on a system with no package."""

import json
from pathlib import Path

from support import (
    FAMILIES,
    SINKS,
    Check,
    as_user,
    heat_meter,
    libraries_under,
    new_folder,
    origins,
    records_in,
    run,
    unpack_tarball,
)


class Portable(Check):
    def assert_works(self, binary: Path, expected_origins: dict[str, str]) -> None:
        meterd = [*as_user("nobody"), binary]
        self.assertEqual(origins(run(*meterd, "plugins")), expected_origins)

        subscriber = self.start_servers()
        config = new_folder("nobody") / "collector.toml"
        address = self.simulate(meterd, "vkt9", "-o", "depth=3")
        config.write_text(SINKS + heat_meter(f'tcp = "{address}"'))
        collector = self.start(*meterd, "run", "-c", config)
        self.assert_delivers(collector, subscriber, "live")
        self.assert_delivers(collector, subscriber, "hourly")
        self.assertEqual(collector.stop(), 0)

        for profile in ["izk3", "sdm120", "sdm630"]:
            option = ["-o", f"profile={profile}"]
            bus = ["--tcp", self.simulate(meterd, "modbus", *option), "--timeout", "10s"]
            record = run(*meterd, "read", "--plugin", "modbus", *bus, *option, "-f", "json")
            self.assertTrue(json.loads(record)["readings"])

        sinks = {"METERD__MQTT__URL": "mqtt://127.0.0.1:1883", "PATH": "/usr/bin"}
        demo = self.start(*meterd, "demo", env=sinks)

        def families_heard() -> set[str]:
            messages = records_in(subscriber.lines(), gateway="demo")
            devices = {message["device"] for message in messages if "readings" in message}
            infos = (message for message in messages if "plugin" in message)
            return {info["plugin"] for info in infos if info["device"] in devices}

        demo.wait_for("readings of every family", lambda: families_heard() == FAMILIES)


class Tarball(Portable):
    def test_it_runs_on_its_own_libraries_wherever_it_is_unpacked(self):
        folder = unpack_tarball("nobody")
        link = new_folder() / "meterd"
        link.symlink_to(folder / "bin/meterd")
        self.assertIn(": ok", run(link, "check", cwd=folder))
        self.assert_works(link, libraries_under(folder))


class CargoInstall(Portable):
    def test_the_binary_needs_no_other_file(self):
        binary = new_folder() / "meterd"
        run("cp", "/run/check/cargo/bin/meterd", binary)
        self.assert_works(binary, dict.fromkeys(FAMILIES, "built in"))
