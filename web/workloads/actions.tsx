import type { VNode } from "preact";
import { limits } from "../../src/wire/limits.js";
import type { Api } from "../api/api.js";
import { plural } from "../format.js";
import { openJob } from "../hosts/job.js";
import { go, linkTo } from "../router.js";
import { type Session, useSession } from "../session.js";
import { Button, Check, Field } from "../ui/controls.js";
import { ask } from "../ui/dialog.js";
import type { IconName } from "../ui/icon.js";
import { toast } from "../ui/toasts.js";
import { isReachable, pageOf, type Summary, titleOf } from "./workload.js";

interface Action {
  title: string;
  icon: IconName;
  act(): unknown;
}

function leavePageOf(workload: Summary): void {
  if (`${location.hash}/`.startsWith(`${pageOf(workload)}/`)) go(linkTo("workloads"));
}

function ofSandbox({ sandboxes }: Api, workload: Summary): (Action | false)[] {
  const [{ id: sandbox, status }, name] = [workload, titleOf(workload)];
  const fork = (): void =>
    ask({
      ...{ title: `Fork ${name}`, submit: "Fork" },
      children: (
        <>
          <p>Each copy starts from the sandbox as it is now.</p>
          <Field
            label="Copies"
            name="count"
            type="number"
            initial="1"
            min={1}
            max={limits.forkCount}
            required
            autofocus
          />
        </>
      ),
      work: async ({ count }) => {
        const made = await sandboxes.fork({ sandbox, count: Number(count) });
        toast(`Made ${plural(made.sandboxes.length, "copy", "copies")} of ${name}`);
      },
    });
  const destroy = (): void =>
    ask({
      ...{ title: `Destroy ${name}?`, submit: "Destroy", danger: true },
      children: <p>Its processes end and its files are deleted. Its volumes stay. This cannot be undone.</p>,
      work: async () => {
        await sandboxes.destroy({ sandbox });
        toast(`Destroyed ${name}`);
        leavePageOf(workload);
      },
    });
  const resume = (): Promise<unknown> => sandboxes.resume({ sandbox });
  return [
    isReachable(status)
      ? { title: "Pause", icon: "pause", act: () => sandboxes.pause({ sandbox }) }
      : status !== "pending" && { title: status === "paused" ? "Resume" : "Start", icon: "play", act: resume },
    status !== "pending" && { title: "Fork", icon: "fork", act: fork },
    { title: "Destroy", icon: "trash", act: destroy },
  ];
}

function ofInstance({ api, fleet, may }: Session, workload: Summary): (Action | false)[] {
  const [{ id: instance, host, status, driver }, name] = [workload, titleOf(workload)];
  const { instances } = api(host);
  const remove = (): void =>
    ask({
      ...{ title: `Remove ${name}?`, submit: "Remove", danger: true },
      children: (
        <>
          <p>It is stopped and forgotten, and a guest's own disk is deleted. Its folders and its backups stay.</p>
          <Check name="volumes">Also delete its named volumes and its snapshots</Check>
        </>
      ),
      work: async ({ volumes }) => {
        await instances.removeInstance({ instance, confirmed: true, volumes: volumes !== undefined });
        toast(`Removed ${name}`);
        leavePageOf(workload);
      },
    });
  const destroy = (): void => openJob({ host, title: `Destroy ${name}`, operation: "destroy", target: instance });
  const isUp = status === "running" || status === "starting";
  const isDown = ["stopped", "crashed", "asleep", "paused"].includes(status);
  const stop = (force: boolean): Promise<unknown> => instances.stopInstance({ instance, force });
  const managed: (Action | false)[] = [
    isDown && { title: "Start", icon: "play", act: () => instances.startInstance({ instance }) },
    status === "stopping"
      ? { title: "Kill", icon: "close", act: () => stop(true) }
      : status !== "stopped" && { title: "Stop", icon: "stop", act: () => stop(false) },
    isUp && { title: "Restart", icon: "restart", act: () => instances.restartInstance({ instance }) },
  ];
  return [
    ...(driver ? managed : []),
    may("admin") && { title: fleet ? "Destroy" : "Remove", icon: "trash", act: fleet ? destroy : remove },
  ];
}

/** What the caller may do to a workload in its present state. */
export function Actions({ workload, compact }: { workload: Summary; compact?: boolean }): VNode {
  const session = useSession();
  const all = workload.kind === "sandbox" ? ofSandbox(session.api(), workload) : ofInstance(session, workload);
  const actions = session.may("member") && workload.hostState === "online" ? all.filter((each) => each !== false) : [];
  return (
    <>
      {actions.map(({ title, icon, act }) => (
        <Button key={title} icon={icon} label={compact ? `${title} ${titleOf(workload)}` : undefined} onClick={act}>
          {!compact && title}
        </Button>
      ))}
    </>
  );
}
