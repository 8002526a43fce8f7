// The signed job `update`. It outlives the agent that accepted it, and ends with the warden's verdict.
import type { Authority } from "../core/authority/authority.js";
import { OPERATOR } from "../core/authority/principal.js";
import type { JobAction } from "../core/jobs/jobs.js";
import { VERSION } from "../wire/build-info.js";
import { LONGEST_TIMER_MS, until } from "../wire/deadline.js";
import { HostlerError } from "../wire/errors.js";
import { isOpen } from "./settings.js";
import type { Updater } from "./updater.js";

export function updateAction(updater: Updater, authority: Authority): JobAction {
  return {
    bind: (target) => {
      if (target === "host") return { incarnation: VERSION };
      throw new HostlerError("invalid_request", 'the target of an update is "host"');
    },
    admit: (job) => {
      const settings = updater.ready();
      updater.urlOf(settings, job.arguments.url);
      const { window } = settings;
      if (!window || isOpen(window, new Date())) return;
      const when = `${window.from} to ${window.to} by the host's clock`;
      throw new HostlerError("forbidden", `the job is refused: the update window is ${when}; send it again then`, {
        details: { later: when },
      });
    },
    run: async ({ nonce: id, arguments: { url, version } }) => {
      const { trial, last } = updater.status();
      if (trial?.id !== id && last?.id !== id) await updater.begin(OPERATOR, { id, url, version });
      const outcome = await until({ ms: LONGEST_TIMER_MS, waitingFor: "the update's outcome" }, () => {
        if (authority.isDraining) {
          const message = "the agent is restarting; submit the job again to learn its result";
          throw new HostlerError("agent_unreachable", message, { details: { restarting: "update" } });
        }
        const { last: concluded } = updater.status();
        return concluded?.id === id ? concluded : undefined;
      });
      if (outcome.committed) return `committed ${outcome.version}`;
      throw new HostlerError("internal_error", `${outcome.version} was rolled back: ${outcome.detail}`);
    },
  };
}
