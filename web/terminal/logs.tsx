import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { hasCode } from "../../src/wire/errors.js";
import { useApi } from "../session.js";
import { Card } from "../ui/page.js";
import { useQuery } from "../ui/query.js";
import { Empty, Loaded } from "../ui/states.js";
import { pause } from "./follow.js";
import { type Feed, Screen } from "./screen.js";
import { describeExit, Playback } from "./shell.js";

const READ_EVERY_MS = 1000;
const MAIN = { tag: "main", cmd: "", args: [], terminal: false };

/** What a sandbox's background commands have printed. Replaying is the one way to read it that every role has. */
export function Logs({ id }: { id: string }): VNode {
  const { processes } = useApi();
  const [chosen, choose] = useState("");
  const query = useQuery(
    (signal) =>
      processes.listProcesses({ sandbox: id }, signal).then(
        (reply) => reply.processes.filter(({ tag }) => !tag.startsWith("console-")),
        (error: unknown) => (hasCode(error, "forbidden") ? [MAIN] : Promise.reject(error)),
      ),
    [id],
  );
  const run = async (tag: string, feed: Feed): Promise<string> => {
    const playback = new Playback(feed);
    const process = { sandbox: id, selector: { case: "tag", value: tag } } as const;
    await feed.follow(async (signal, connected) => {
      while (!playback.exit) {
        await playback.play(
          processes.attach({ process, offset: playback.offset, replayOnly: true }, signal),
          connected,
        );
        if (!playback.exit) await pause(READ_EVERY_MS, signal);
      }
    });
    return playback.exit ? describeExit(playback.exit) : "";
  };

  return (
    <Loaded query={query}>
      {(listed) => {
        const tag = (listed.find((each) => each.tag === chosen) ?? listed[0])?.tag;
        if (tag === undefined)
          return (
            <Card>
              <Empty icon="list" title="No commands are running">
                <p>
                  The output of <code>hostler exec --detach</code> and of a sandbox's main command shows here.
                </p>
              </Empty>
            </Card>
          );
        const menu = (
          <select aria-label="Command" value={tag} onChange={(event) => choose(event.currentTarget.value)}>
            {listed.map((each) => (
              <option key={each.tag} value={each.tag}>
                {[each.tag, each.cmd, ...each.args].join(" ").slice(0, 60)}
              </option>
            ))}
          </select>
        );
        return <Screen key={tag} label="Logs" again="Read again" run={(feed) => run(tag, feed)} tools={menu} />;
      }}
    </Loaded>
  );
}
