// A host's sections are tabs of its page in a fleet, and pages of their own under `hostler ui`.
import type { VNode } from "preact";
import { hasCode } from "../../src/wire/errors.js";
import type { Host } from "../../src/wire/gen/hostler/v1/fleet_pb.js";
import { go, linkTo } from "../router.js";
import { type Session, useApi, useSession } from "../session.js";
import { Button, Field } from "../ui/controls.js";
import { ask } from "../ui/dialog.js";
import type { IconName } from "../ui/icon.js";
import { Card, Page, Tabs } from "../ui/page.js";
import { LIVE, useQuery } from "../ui/query.js";
import { Boundary, Empty, Loaded, Notice, When } from "../ui/states.js";
import { NewSandbox, Workloads } from "../workloads/list.js";
import { Approvals } from "./approvals.js";
import { Audit } from "./audit.js";
import { Backups } from "./backups.js";
import { DesiredState } from "./desired-state.js";
import { HostStatus } from "./list.js";
import { FleetReport, LocalReport } from "./report.js";

interface Section {
  id: string;
  title: string;
  summary: string;
  icon: IconName;
  View(props: { host: string }): VNode;
}

const SECTIONS: Section[] = [
  { id: "host", title: "Host", icon: "server", View: LocalReport, summary: "How this machine stands." },
  {
    id: "backups",
    title: "Backups",
    icon: "archive",
    View: Backups,
    summary: "What is saved, and whether it restores.",
  },
  {
    id: "state",
    title: "Desired state",
    icon: "code",
    View: DesiredState,
    summary: "Declare instances and storage, and see the plan first.",
  },
  {
    id: "approvals",
    title: "Approvals",
    icon: "key",
    View: Approvals,
    summary: "Changes that wait for your word or a signature.",
  },
  {
    id: "audit",
    title: "Audit log",
    icon: "shield",
    View: Audit,
    summary: "Jobs, changes and restores, in a chain of hashes.",
  },
];

export function sectionsFor({ may, fleet }: Session): Section[] {
  return SECTIONS.filter(({ id }) => (id !== "state" || may("admin")) && (id !== "host" || !fleet));
}

export function LocalPage({ section: { title, summary, View } }: { section: Section }): VNode {
  return (
    <Page title={title} summary={summary}>
      <View host="" />
    </Page>
  );
}

const ABOVE: [string, string] = ["Hosts", linkTo("hosts")];

export function HostPage({ id, tab }: { id: string; tab: string }): VNode {
  const session = useSession();
  const query = useQuery((signal) => session.api().fleet.getHost({ host: id }, signal), [id], LIVE);
  const { data } = query;
  const sections = sectionsFor(session);
  const tabs = [
    { id: "overview", title: "Overview" },
    { id: "workloads", title: "Workloads" },
    ...sections.map((each) => ({ ...each, count: each.id === "approvals" ? data?.held : 0 })),
  ];
  const current = tabs.find((each) => each.id === tab)?.id ?? "overview";
  const View = current === "workloads" ? Workloads : sections.find((each) => each.id === current)?.View;
  if (hasCode(query.error, "not_found"))
    return (
      <Page title={id} above={ABOVE}>
        <Card>
          <Empty icon="search" title="Your team has no such host" />
        </Card>
      </Page>
    );

  // The team that runs the hub manages every host, but sees inside its own alone.
  const isOthers = data !== undefined && data.team !== session.team;

  return (
    <Page
      title={data?.name || id}
      above={ABOVE}
      status={data && <HostStatus host={data} />}
      summary={
        data &&
        [data.id, `team ${data.team}`, data.remoteAccess && `remote access: ${data.remoteAccess}`]
          .filter(Boolean)
          .join(" · ")
      }
      actions={data && <HostActions host={data} />}
    >
      {!isOthers && <Tabs base={linkTo("hosts", id)} tabs={tabs} current={current} />}
      <Loaded query={query}>
        {(host) => (
          <>
            {host.state !== "online" && host.state !== "joining" && (
              <Notice tone={host.state === "missing" ? "bad" : "warn"}>
                This host was last heard from <When at={host.lastSeenAtMs} />. Desired state and signed jobs wait at the
                hub until it is back.
              </Notice>
            )}
            {isOthers ? (
              <Card>
                <Empty icon="shield" title={`Only the team ${host.team} can see inside this host`} />
              </Card>
            ) : (
              <Boundary resetBy={current}>{View ? <View host={host.id} /> : <FleetReport host={host} />}</Boundary>
            )}
          </>
        )}
      </Loaded>
    </Page>
  );
}

function HostActions({
  host: { id: host, name, team, state, draining, pollSeconds, updateWindow },
}: {
  host: Host;
}): VNode {
  const [{ fleet }, session] = [useApi(), useSession()];
  const settings = (): void =>
    ask({
      ...{ title: "Host settings", submit: "Save" },
      children: (
        <>
          <Field label="Name" name="name" initial={name} required autofocus />
          <Field
            label="Seconds between reports"
            name="poll"
            type="number"
            min={0}
            max={86_400}
            initial={`${pollSeconds || ""}`}
            placeholder="The host's own setting"
          />
          <Field
            label="Update window"
            name="window"
            initial={updateWindow}
            placeholder="Any time"
            hint="Such as 02:00-04:00, by the host's clock."
          />
        </>
      ),
      work: (fields) =>
        fleet.updateHost({ host, name: fields.name, pollSeconds: Number(fields.poll), updateWindow: fields.window }),
    });
  const remove = (): void =>
    ask({
      ...{ title: `Remove ${name || host}?`, submit: "Remove", danger: true },
      children: (
        <p>
          It is cut off at once. The hub forgets it, its desired state and its key escrow. Its workloads keep running.
        </p>
      ),
      work: () => fleet.removeHost({ host }).then(() => go(ABOVE[1])),
    });
  return (
    <>
      {session.may("admin") && (
        <>
          <Button icon="settings" label="Host settings" onClick={settings} />
          <Button icon="trash" label="Remove this host" onClick={remove} />
          <Button icon={draining ? "play" : "pause"} onClick={() => fleet.updateHost({ host, draining: !draining })}>
            {draining ? "Stop draining" : "Drain"}
          </Button>
        </>
      )}
      {team === session.team && state === "online" && !draining && <NewSandbox host={host} />}
    </>
  );
}
