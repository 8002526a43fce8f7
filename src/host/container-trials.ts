// For `hostler doctor`: containers are started as a create would start them, but become no sandbox.
import type { Check, Driver } from "../core/driver.js";
import type { Core } from "../core/parts.js";
import { DEFAULT_LIMITS } from "../core/spec.js";
import { namespaceAdvice, restrictsUserNamespaces } from "../linux/apparmor.js";
import { toolFailure } from "../linux/tool.js";
import { NO_BYTES } from "../wire/bytes.js";
import { HostlerError, hasCode, messageOf } from "../wire/errors.js";

/** Enough for an emulated machine. */
const TRIAL_MS = 5 * 60_000;

type Parts = Pick<Core, "assets" | "images" | "networks" | "pool">;

export async function tryContainers(core: Parts, driver: Driver): Promise<Check[]> {
  const trials = [
    // That image has nothing of the host's, so a guest agent that runs in it runs in any.
    { name: "guest agent", image: "minimal", argv: ["uname", "-sr"] },
    { name: "host image", image: "host", argv: ["node", "-v"] },
  ];
  const checks: Check[] = [];
  for (const { name, image, argv } of trials) {
    try {
      const output = await core.assets.holding(() => runIn(core, driver, image, argv));
      checks.push({ name, status: "ok", detail: `a container started, and "${argv.join(" ")}" said ${output}` });
    } catch (error) {
      const advice = restrictsUserNamespaces() ? `; ${namespaceAdvice()}` : "";
      const detail = messageOf(error).replace('; run "hostler doctor"', "") + advice;
      checks.push({ name, status: hasCode(error, "missing_dependency") ? "limited" : "missing", detail });
    }
  }
  return checks;
}

async function runIn({ images, networks, pool }: Parts, driver: Driver, name: string, argv: string[]): Promise<string> {
  const signal = AbortSignal.timeout(TRIAL_MS);
  const image = await images.find(name);
  if (!image) throw new HostlerError("not_found", `there is no built-in image "${name}"`);
  const plan = { origin: { image }, limits: DEFAULT_LIMITS, mounts: [] };
  const link = networks.obstacle() ? undefined : "closed";
  const started = await pool.take({ driver, plan, link }, false, () => {}, signal);
  try {
    const [cmd = "", ...args] = argv;
    const { stdout, stderr, exit } = await started.guest.commands.collect(
      { cmd, args, env: image.config.env ?? {} },
      NO_BYTES,
      signal,
    );
    if (exit.code !== 0) throw toolFailure(`run ${cmd} in a container`, exit.code, stderr.toString());
    return stdout.toString().trim();
  } finally {
    await pool.discard(driver, started);
  }
}
