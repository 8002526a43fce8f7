import { writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { loadConfig } from "../../src/agent/config.js";
import { History } from "../../src/core/instances/history.js";
import { LineThrottle } from "../../src/core/instances/line-throttle.js";
import { TextSeeker } from "../../src/core/instances/readiness.js";
import { afterExit } from "../../src/core/instances/restart-policy.js";
import { Timetable } from "../../src/core/instances/timetable.js";
import { diskMounts } from "../../src/host/telemetry.js";
import { scratch } from "../support/agent.js";

fc.configureGlobal({ seed: 20_261_221 });

function cut(text, size) {
  const bytes = Buffer.from(text);
  return Array.from({ length: Math.ceil(bytes.length / size) }, (_, index) =>
    bytes.subarray(index * size, (index + 1) * size),
  );
}

describe("a console", () => {
  const size = fc.integer({ min: 1, max: 50 });

  it("gives the same lines however its output is cut", () => {
    const line = fc.string({ unit: "grapheme" }).filter((text) => !/[\r\n]/.test(text));
    fc.assert(
      fc.property(fc.array(line), fc.constantFrom("\n", "\r\n"), size, (lines, end, bytes) => {
        const throttle = new LineThrottle(0);
        const chunks = cut(lines.map((each) => each + end).join(""), bytes);
        expect([...chunks.flatMap((chunk) => throttle.push(chunk, 0)), ...throttle.flush(0)]).toEqual(lines);
      }),
    );
  });

  it("shows whole lines in a flood, and counts every one that it drops", () => {
    fc.assert(
      fc.property(fc.integer({ min: 100, max: 70_000 }), fc.integer({ min: 0, max: 9 }), (bytes, step) => {
        const throttle = new LineThrottle(0);
        const said = cut("a line\n".repeat(20_000), bytes).flatMap((chunk, index) =>
          throttle.push(chunk, index * step),
        );
        said.push(...throttle.flush(1e9));
        expect(
          said.reduce((sum, line) => sum + (line === "a line" ? 1 : Number(/dropped (\d+) lines/.exec(line)[1])), 0),
        ).toBe(20_000);
      }),
      { numRuns: 25 },
    );
  });

  it("finds its ready line across chunks", () => {
    fc.assert(
      fc.property(fc.string(), fc.string(), size, (before, after, bytes) => {
        const seeker = new TextSeeker(["absent ☃", "is réady"]);
        return cut(`${before}is réady${after}`, bytes).some((chunk) => seeker.finds(chunk));
      }),
    );
  });

  it("keeps its newest lines, in order, across rotations", () => {
    const history = new History(scratch());
    const lines = Array.from({ length: 12_000 }, (_, index) => (index % 1000 ? `${index}`.padEnd(1000) : ""));
    for (const line of lines) history.append([line]);
    const kept = history.last(1e6);
    expect(kept.length).toBeGreaterThan(4000);
    expect(kept.length).toBeLessThan(8500);
    expect([kept.join(), history.last(2), history.last(0)]).toEqual([
      lines.slice(-kept.length).join(),
      lines.slice(-2),
      [],
    ]);
    history.close();
  });
});

it("restarts ever later, at most `limit` times in a row, and only as its policy says", () => {
  const settings = fc.record({
    when: fc.constantFrom("on-failure", "always", "never"),
    delayMs: fc.integer({ min: 10, max: 1e6 }),
    limit: fc.nat(40),
  });
  fc.assert(
    fc.property(settings, fc.constantFrom(0, 1, 137, undefined), (policy, code) => {
      const waits = [];
      let verdict = afterExit(policy, 0, { code }, 0);
      for (; verdict.restartInMs; verdict = afterExit(policy, verdict.restarts, { code }, 0))
        waits.push(verdict.restartInMs);
      const restarts = policy.when === "always" || (policy.when === "on-failure" && code !== 0);
      expect([waits.length, verdict.state]).toEqual([restarts ? policy.limit : 0, code === 0 ? "stopped" : "crashed"]);
      expect(waits).toEqual(waits.toSorted((a, b) => a - b));
      if (waits.length > 0)
        expect(afterExit(policy, policy.limit, { code }, 3_600_000).restartInMs).toBe(policy.delayMs);
    }),
  );
});

it("does what is due once, and leaves out what a jump of the clock has passed", () => {
  const restart = { is: "restart" };
  const at = (hours) => new Date(2026, 0, 1).getTime() + hours * 3_600_000;
  const timetable = new Timetable([{ when: { cron: "0 4 * * *" }, action: restart }], at(0), at(1));
  expect([3.9, 4, 4.01, 3.99, 4, 100.5, 124].map((hours) => timetable.take(at(hours)).length)).toEqual([
    0, 1, 0, 0, 0, 0, 1,
  ]);
});

it("lists each real filesystem once", () => {
  const table =
    "overlay / overlay rw\nproc /proc proc rw\n/dev/sdb /srv/my\\040games ext4 rw\n/dev/sdb /bound ext4 rw\n/dev/loop0 /snap squashfs ro";
  expect(diskMounts(table)).toEqual(["/", "/srv/my games"]);
});

describe("[[instance]]", () => {
  const FIRST =
    '[[instance]]\nid = "a"\nroot = "a"\n[[instance.schedule]]\nevery = "1h"\nrestart = true\n\n[[instance]]\n';

  function load(text) {
    const folder = scratch();
    writeFileSync(join(folder, "hostler.toml"), text);
    return { folder, ...loadConfig(join(folder, "hostler.toml"), true) };
  }

  it("takes its preset, and paths from its root", () => {
    const { folder, instance } =
      load(`${FIRST}id = "rust-main"\ngame = "Rust"\nroot = "srv"\nexecutable = "./RustDedicated"
      args = ["+server.port", 28115]\nsleep_after = "15m"\nports = ["28015:28115/udp"]\nrcon = { password = "s3cret" }`);
    expect(instance[1]).toMatchObject({
      launch: { driver: "process", executable: join(folder, "srv/RustDedicated"), args: ["+server.port", "28115"] },
      stop: { rcon: ["quit"], signal: "SIGINT" },
      ready: { lines: ["Server startup complete"] },
      rcon: { kind: "webrcon", port: 28016 },
      steam: { appId: 258550 },
      sleepAfterSec: 900,
    });
    expect(instance[0].stop).toEqual({ rcon: [], console: [], signal: "SIGTERM", budgetMs: 30_000 });
  });

  it.each([
    ['id = "host"\nroot = "b"', ":9: instance.id is reserved"],
    ['id = "reply"\nroot = "b"', ":9: instance.id is reserved"],
    ['id = "My.Server"\nroot = "b"', ":9: instance.id must be up to 64 of"],
    ['root = "b"\nid = "a"', ":10: instance.id is that of an earlier instance"],
    ['id = "b"\nroot = "b"\ngame = "minecaft"', ':11: instance.game is no preset; did you mean "minecraft"?'],
    ['root = "b"', ":8: instance.id is missing"],
    ['id = "b"', ":8: instance.root is missing"],
    ['id = "b"\nroot = "b"\nexcutable = "x"', ':11: instance.excutable is not a setting; did you mean "executable"?'],
    [
      'id = "b"\nroot = "b"\n[instance.rcon]\nport = 1\npasword = "hunter2"',
      ':13: instance.rcon.pasword is not a setting; did you mean "password"?',
    ],
    [
      'id = "b"\nroot = "b"\nrcon = { kind = "webrcon", port = 1, password = "hunter2/" }',
      ":11: instance.rcon.password cannot be used",
    ],
    [
      'id = "b"\nroot = "b"\n[[instance.schedule]]\nevery = "1h"\nrestart = true\n[[instance.schedule]]\ncron = "61 * * * *"',
      ":15: instance.schedule.cron is wrong",
    ],
    ['id = "b"\nroot = "b"\nexecutable = "x"\nsleep_after = "soon"', ":12: instance.sleep_after must be a time"],
    [
      'id = "b"\nroot = "b"\nexecutable = "x"\nports = ["1/udp"]\nsleep_after = 5',
      ":13: instance.sleep_after cannot tell",
    ],
    ['id = "b"\nroot = "b"\nimage = "x"\ndriver = "vm"', ":10: instance.root is not for the vm driver"],
    ['id = "b"\nimage = "x"\nrcon = { port = 1, password = "hunter2" }', ":11: instance.rcon.port is not published"],
  ])("names the line and the key for %j", (second, expected) => {
    expect(() => load(FIRST + second)).toThrow(`hostler.toml${expected}`);
    expect(() => load(FIRST + second)).not.toThrow("hunter2");
  });
});
