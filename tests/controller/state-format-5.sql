-- A state file as format version 5 wrote it, for the tests' fan of switches. Never regenerate this.
PRAGMA application_id = 1214870636;
PRAGMA user_version = 5;
BEGIN TRANSACTION;
CREATE TABLE bypasses (id TEXT PRIMARY KEY, bypass TEXT NOT NULL);
CREATE TABLE drains (id TEXT PRIMARY KEY, drain TEXT NOT NULL);
INSERT INTO "drains" VALUES('71adb32a76fe','["71adb32a76fe", [], ["d"], {}, {"d": 6}, [], true]');
CREATE TABLE events (
        id INTEGER PRIMARY KEY, shelf INTEGER NOT NULL, flows TEXT NOT NULL, event TEXT NOT NULL
    );
INSERT INTO "events" VALUES(1,1,'[
"p"]','{"kind": "put", "text": "add p", "origin": ["file", "", ""], "flows": null, "before": {"p": null}, "after": {"p": {"demand": 1, "path": ["s", "a", "t"], "from": "s-host", "to": "t-host", "match": {"eth_type": 2048, "ip_proto": 17, "ipv4_dst": "100.64.0.3", "ipv4_src": "100.64.0.1", "udp_dst": 37457}}}, "job": null, "time": 1798163392.553739}');
INSERT INTO "events" VALUES(2,1,'[]','{"kind": "start", "text": "the controller starts", "origin": ["hitless", "", ""], "flows": null, "before": null, "after": null, "job": null, "time": 1798163392.665383}');
INSERT INTO "events" VALUES(3,2,'[
"p"]','{"kind": "install", "text": "install p", "origin": ["hitless", "", ""], "flows": null, "before": {"p": null}, "after": {"p": {"path": ["s", "a", "t"]}}, "job": "5160f817b2bd", "time": 1798163392.8443077}');
INSERT INTO "events" VALUES(4,1,'[
"trunk"]','{"kind": "put", "text": "add trunk", "origin": ["anonymous", "127.0.0.1", ""], "flows": null, "before": {"trunk": null}, "after": {"trunk": {"ends": [{"switch": "s", "port": 7, "vlan": "10-20"}, {"switch": "t", "port": 7, "vlan": "10-20"}], "demand": 1, "path": ["s", "a", "t"], "mtu": 1400, "police": true, "description": "Campus"}}, "job": "e762b4046286", "time": 1798163393.0000544}');
INSERT INTO "events" VALUES(5,1,'[]','{"kind": "window", "text": "book the window 9ebc14c510cd on a, from 2090-01-01T02:00:00+00:00 to 2090-01-01T04:00:00+00:00: Splice", "origin": ["anonymous", "127.0.0.1", ""], "flows": null, "before": {"9ebc14c510cd": null}, "after": {"9ebc14c510cd": {"start": "2090-01-01T02:00:00+00:00", "end": "2090-01-01T04:00:00+00:00", "note": "Splice"}}, "job": null, "time": 1798163393.736408}');
INSERT INTO "events" VALUES(6,1,'[]','{"kind": "drain", "text": "drain d, moving no flow", "origin": ["anonymous", "127.0.0.1", ""], "flows": null, "before": null, "after": null, "job": "71adb32a76fe", "time": 1798163394.6245131}');
INSERT INTO "events" VALUES(7,3,'[
"p",
"trunk"]','{"kind": "switch", "text": "switch s is not connected", "origin": ["hitless", "", ""], "flows": null, "before": null, "after": null, "job": null, "time": 1798163394.6438305}');
INSERT INTO "events" VALUES(8,3,'[
"p",
"trunk"]','{"kind": "switch", "text": "switch a is not connected", "origin": ["hitless", "", ""], "flows": null, "before": null, "after": null, "job": null, "time": 1798163394.6579409}');
INSERT INTO "events" VALUES(9,3,'[]','{"kind": "switch", "text": "switch b is not connected", "origin": ["hitless", "", ""], "flows": null, "before": null, "after": null, "job": null, "time": 1798163394.6579409}');
INSERT INTO "events" VALUES(10,3,'[]','{"kind": "switch", "text": "switch c is not connected", "origin": ["hitless", "", ""], "flows": null, "before": null, "after": null, "job": null, "time": 1798163394.6579409}');
INSERT INTO "events" VALUES(11,3,'[]','{"kind": "switch", "text": "switch d is not connected", "origin": ["hitless", "", ""], "flows": null, "before": null, "after": null, "job": null, "time": 1798163394.6579409}');
INSERT INTO "events" VALUES(12,3,'[
"p",
"trunk"]','{"kind": "switch", "text": "switch t is not connected", "origin": ["hitless", "", ""], "flows": null, "before": null, "after": null, "job": null, "time": 1798163394.6579409}');
CREATE TABLE file_flows (name TEXT PRIMARY KEY, flow TEXT NOT NULL);
INSERT INTO "file_flows" VALUES('p','["p", 1000000, ["s", "a", "t"], "s-host", "t-host", [["eth_type", 2048, 65535], ["ip_proto", 17, 255], ["ipv4_dst", 1681915907, 4294967295], ["ipv4_src", 1681915905, 4294967295], ["udp_dst", 37457, 65535]], true, 18516]');
CREATE TABLE flows (name TEXT PRIMARY KEY, flow TEXT NOT NULL, installed INTEGER NOT NULL, loose TEXT NOT NULL DEFAULT '[]');
INSERT INTO "flows" VALUES('p','["p", 1000000, ["s", "a", "t"], "s-host", "t-host", [["eth_type", 2048, 65535], ["ip_proto", 17, 255], ["ipv4_dst", 1681915907, 4294967295], ["ipv4_src", 1681915905, 4294967295], ["udp_dst", 37457, 65535]], true, 18516]',1,'[]');
INSERT INTO "flows" VALUES('trunk','["trunk", 1000000, ["s", "a", "t"], "", "", [["vlan_vid", 8190, 8191]], false, 22612, [[], [], null, false], ["trunk", false, ["s", 7, 10, "", 20], ["t", 7, 10, "", 20], 4094], {"mtu": 1400, "police": true, "description": "Campus"}]',1,'[]');
INSERT INTO "flows" VALUES('trunk:back','["trunk:back", 1000000, ["t", "a", "s"], "", "", [["vlan_vid", 8189, 8191]], false, 22612, [[], [], null, false], ["trunk", true, ["t", 7, 10, "", 20], ["s", 7, 10, "", 20], 4093], {"mtu": 1400, "police": true, "description": "Campus"}]',1,'[]');
CREATE TABLE jobs (
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        id TEXT NOT NULL UNIQUE,
        key TEXT UNIQUE,
        listed INTEGER NOT NULL,
        ended INTEGER NOT NULL,
        progress TEXT NOT NULL
    );
INSERT INTO "jobs" VALUES(1,'5160f817b2bd',NULL,0,1,'{"created": 1798163392.7132304, "state": "done", "reason": "", "abort": "", "planning_seconds": 0.0, "started": 1798163392.7132304, "ended": 1798163392.8443077, "position": [2, false], "timings": [[1, false, 1798163392.7464077, 0.030816992999916692, 0.0, "t", 0.0, 0.0, 0.01887504999990597, false, []], [2, false, 1798163392.7772248, 0.012637705000088317, 0.029438592999895263, "a", 0.029438592999895263, 0.0, 0.0, false, []], [3, false, 1798163392.8219984, 0.01362435199985157, 0.008684866000066904, "s", 0.008684866000066904, 0.0, 0.00269720800019968, false, []]], "let_go": {}, "note": ""}');
INSERT INTO "jobs" VALUES(6,'e762b4046286',NULL,0,1,'{"created": 1798163392.8767087, "state": "done", "reason": "", "abort": "", "planning_seconds": 0.0008491090000006807, "started": 1798163392.8789568, "ended": 1798163393.0000544, "position": [2, false], "timings": [[1, false, 1798163392.9398098, 0.009736845000134053, 0.0, "s", 0.0, 0.0, 0.007494497999914529, false, []], [2, false, 1798163392.9495468, 0.014623351999944134, 0.007400142000051346, "a", 0.007400142000051346, 0.0, 0.0, false, []], [3, false, 1798163392.9760258, 0.012704830000075162, 0.011323705999984668, "t", 0.011323705999984668, 0.0, 0.004455659999848649, false, []]], "let_go": {}, "note": ""}');
INSERT INTO "jobs" VALUES(12,'71adb32a76fe',NULL,1,1,'{"created": 1798163393.761835, "state": "done", "reason": "", "abort": "", "planning_seconds": 0.8449365299998135, "started": 1798163394.6132715, "ended": 1798163394.6245131, "position": [-1, false], "timings": [], "let_go": {}, "note": ""}');
CREATE TABLE leftovers (id TEXT PRIMARY KEY, leftover TEXT NOT NULL);
CREATE TABLE services (name TEXT PRIMARY KEY, service TEXT NOT NULL);
INSERT INTO "services" VALUES('p','["p", 1000000, ["s", "a", "t"], "s-host", "t-host", [["eth_type", 2048, 65535], ["ip_proto", 17, 255], ["ipv4_dst", 1681915907, 4294967295], ["ipv4_src", 1681915905, 4294967295], ["udp_dst", 37457, 65535]], true, 18516]');
INSERT INTO "services" VALUES('trunk','["trunk", 1000000, ["s", "a", "t"], "", "", [], false, 22612, [[], [], null, false], ["trunk", false, ["s", 7, 10, "", 20], ["t", 7, 10, "", 20], 0], {"mtu": 1400, "police": true, "description": "Campus"}]');
CREATE TABLE switches (dpid TEXT PRIMARY KEY, name TEXT NOT NULL);
INSERT INTO "switches" VALUES('0000000000000001','s');
INSERT INTO "switches" VALUES('0000000000000002','a');
INSERT INTO "switches" VALUES('0000000000000003','t');
INSERT INTO "switches" VALUES('0000000000000004','b');
INSERT INTO "switches" VALUES('0000000000000005','c');
INSERT INTO "switches" VALUES('0000000000000006','d');
CREATE TABLE windows (id TEXT PRIMARY KEY, booking TEXT NOT NULL);
INSERT INTO "windows" VALUES('9ebc14c510cd','{"elements": "[\"9ebc14c510cd\", [], [\"a\"], {}, {\"a\": 2}, [], true]", "start": 3786919200.0, "end": 3786926400.0, "note": "Splice", "options": {"time_limit": 10.0, "method": "auto", "overload": 0.0, "detours": false, "rates": "stated"}, "origin": ["anonymous", "127.0.0.1", ""], "state": "booked", "drain": "", "warning": "", "is_cancelled": false}');
CREATE TABLE work (
        id TEXT PRIMARY KEY REFERENCES jobs (id) ON DELETE CASCADE, work TEXT NOT NULL
    );
INSERT INTO "work" VALUES('5160f817b2bd','{"paths": {"p": ["s", "a", "t"]}, "plan": {"status": "feasible", "lower_bound": 1, "method": "in-order", "rounds": [[{"switch": "t", "flow": "p", "action": "add", "next": null}], [{"switch": "a", "flow": "p", "action": "add", "next": "t"}], [{"switch": "s", "flow": "p", "action": "add", "next": "a"}]]}, "changes": {"p": [null, ["p", 1000000, ["s", "a", "t"], "s-host", "t-host", [["eth_type", 2048, 65535], ["ip_proto", 17, 255], ["ipv4_dst", 1681915907, 4294967295], ["ipv4_src", 1681915905, 4294967295], ["udp_dst", 37457, 65535]], true, 18516]]}, "kind": "install", "links": [], "switches": [], "flow": null, "options": {"time_limit": 10.0, "method": "auto", "overload": 0.0, "detours": false, "rates": "stated"}, "lifts": "", "keeps_demand": false, "max_moves": null, "keeps_homes": false, "transit": false, "origin": ["hitless", "", ""], "adds_flow": false, "deferred": [], "stranded": []}');
INSERT INTO "work" VALUES('e762b4046286','{"paths": {}, "plan": {"status": "feasible", "lower_bound": 1, "method": "in-order", "rounds": [[{"switch": "t", "flow": "trunk", "action": "add", "next": null}, {"switch": "s", "flow": "trunk:back", "action": "add", "next": null}], [{"switch": "a", "flow": "trunk", "action": "add", "next": "t"}, {"switch": "a", "flow": "trunk:back", "action": "add", "next": "s"}], [{"switch": "s", "flow": "trunk", "action": "add", "next": "a"}, {"switch": "t", "flow": "trunk:back", "action": "add", "next": "a"}]]}, "changes": {"trunk": [null, ["trunk", 1000000, ["s", "a", "t"], "", "", [["vlan_vid", 8190, 8191]], false, 22612, [[], [], null, false], ["trunk", false, ["s", 7, 10, "", 20], ["t", 7, 10, "", 20], 4094], {"mtu": 1400, "police": true, "description": "Campus"}]], "trunk:back": [null, ["trunk:back", 1000000, ["t", "a", "s"], "", "", [["vlan_vid", 8189, 8191]], false, 22612, [[], [], null, false], ["trunk", true, ["t", 7, 10, "", 20], ["s", 7, 10, "", 20], 4093], {"mtu": 1400, "police": true, "description": "Campus"}]]}, "kind": "put", "links": [], "switches": [], "flow": ["trunk", 1000000, [], "", "", [], false, 22612, [[], [], null, false], ["trunk", false, ["s", 7, 10, "", 20], ["t", 7, 10, "", 20], 0], {"mtu": 1400, "police": true, "description": "Campus"}], "options": {"time_limit": 10.0, "method": "auto", "overload": 0.0, "detours": false, "rates": "stated"}, "lifts": "", "keeps_demand": false, "max_moves": null, "keeps_homes": false, "transit": false, "origin": ["anonymous", "127.0.0.1", ""], "adds_flow": true, "deferred": [], "stranded": []}');
INSERT INTO "work" VALUES('71adb32a76fe','{"paths": {}, "plan": {"status": "optimal", "lower_bound": 0, "method": "two-flow", "rounds": [], "fullest": {"before": {"link": ["s", "a"], "load": 2, "capacity": 100, "share": 0.02}, "after": {"link": ["s", "a"], "load": 2, "capacity": 100, "share": 0.02}, "bound": null}}, "changes": {}, "kind": "drain", "links": [], "switches": ["d"], "flow": null, "options": {"time_limit": 10.0, "method": "auto", "overload": 0.0, "detours": false, "rates": "stated"}, "lifts": "", "keeps_demand": false, "max_moves": null, "keeps_homes": false, "transit": true, "origin": ["anonymous", "127.0.0.1", ""], "adds_flow": false, "deferred": [], "stranded": []}');
CREATE INDEX jobs_by_age ON jobs (ended, listed, number);
CREATE INDEX events_by_shelf ON events (shelf, id);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('jobs',14);
COMMIT;
