"""Putting the file's flows onto the switches."""

from hitless.lab import wire
from tests.support.rig import Clock, fan


def installs(r):
    return [
        line for line in r.controller.messages if line.startswith("install") and "running" in line
    ]


def test_an_empty_network_is_filled_by_one_job(virtual):
    r = virtual(fan({f"f{number}": ("a", 0) for number in range(300)}))
    assert len(r.plane.arriving) == 300
    assert len(installs(r)) == 1


def test_an_install_is_not_repeated_while_a_switch_refuses_to_remove_what_it_has_left(virtual):
    def refuse(world):
        world.switches["s"].refuse = lambda _: True
        world.switches["a"].refuse = lambda mod: mod.command == wire.DELETE_STRICT

    r = virtual(fan({"red": ("a", 1)}), "--hold-down=0s", ready=False, prepare=refuse)
    Clock.sleep(10)
    assert len(installs(r)) == 1
    assert "refuses to remove" in r.api.get("/v1/flows/red")["reason"]
    r.switches["s"].refuse = r.switches["a"].refuse = lambda _: False
    r.api.wait_until_ready()
    assert r.plane.arriving == {"red"}
