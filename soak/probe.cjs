// Preloaded into the agent. It gives that process a wall clock of its own, and weighs its heap when asked.
let offsetMs = Number(process.env.SOAK_CLOCK_OFFSET_MS);
const RealDate = Date;
const now = () => RealDate.now() + offsetMs;
globalThis.Date = new Proxy(RealDate, {
  construct: (target, args, newTarget) => Reflect.construct(target, args.length > 0 ? args : [now()], newTarget),
  get: (target, key) => (key === "now" ? now : target[key]),
});

const hoard = [];
const orders = {
  clock: (ms) => {
    offsetMs = ms;
  },
  weigh: () => {
    const session = new (require("node:inspector").Session)();
    session.connect();
    session.post("HeapProfiler.collectGarbage", () =>
      setImmediate(() => {
        session.disconnect();
        process.send(process.memoryUsage());
      }),
    );
  },
  leak: (count) => {
    for (let index = 0; index < count; index++)
      hoard.push(require("node:fs").openSync("/", "r"), Buffer.alloc(1 << 20));
  },
};
process.on("message", ({ order, value }) => orders[order](value));
process.channel.unref();
