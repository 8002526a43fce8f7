import type { VNode } from "preact";
import { useEffect, useRef } from "preact/hooks";
import { Alerts } from "./hosts/alerts.js";
import { HostPage, LocalPage, sectionsFor } from "./hosts/host.js";
import { HostList } from "./hosts/list.js";
import { linkTo, useRoute } from "./router.js";
import { type Session, signOut, useSession } from "./session.js";
import { Button } from "./ui/controls.js";
import { closeDialogs, Dialogs } from "./ui/dialog.js";
import { Icon, type IconName } from "./ui/icon.js";
import { Page } from "./ui/page.js";
import { useQuery } from "./ui/query.js";
import { Boundary, Empty } from "./ui/states.js";
import { ThemeButton } from "./ui/theme.js";
import { Toasts } from "./ui/toasts.js";
import { InstancePage } from "./workloads/instance.js";
import { WorkloadsPage } from "./workloads/list.js";
import { SandboxPage } from "./workloads/sandbox.js";

interface Destination {
  id: string;
  title: string;
  icon: IconName;
}

const WORKLOADS: Destination = { id: "workloads", title: "Workloads", icon: "box" };
const OF_A_FLEET: Destination[] = [
  { id: "hosts", title: "Hosts", icon: "server" },
  { id: "alerts", title: "Alerts", icon: "bell" },
];

function pageAt([first, id = "", third = "", fourth = "", fifth = ""]: string[], session: Session): VNode {
  if (!first || first === "workloads") return <WorkloadsPage />;
  if (first === "sandboxes" && id) return <SandboxPage key={id} id={id} tab={third} />;
  if (session.fleet) {
    if (first === "alerts") return <Alerts />;
    if (first === "hosts" && !id) return <HostList />;
    if (first === "hosts" && third === "instances" && fourth)
      return <InstancePage key={`${id}/${fourth}`} host={id} id={fourth} tab={fifth} />;
    if (first === "hosts") return <HostPage key={id} id={id} tab={third} />;
  } else {
    if (first === "instances" && id) return <InstancePage key={id} host="" id={id} tab={third} />;
    const section = sectionsFor(session).find((each) => each.id === first);
    if (section) return <LocalPage key={first} section={section} />;
  }
  return (
    <Page title="Not found">
      <Empty icon="search" title="There is no such page">
        <a href={linkTo("workloads")}>Go to the workloads</a>
      </Empty>
    </Page>
  );
}

export function App(): VNode {
  const session = useSession();
  const { fleet, team, role } = session;
  const route = useRoute();
  const main = useRef<HTMLElement>(null);
  const place = route.join("/");
  const destinations = [WORKLOADS, ...(fleet ? OF_A_FLEET : sectionsFor(session))];
  const current = (!route.includes("instances") && destinations.find(({ id }) => id === route[0])) || WORKLOADS;
  const held = useQuery(
    async (signal) => (fleet ? 0 : (await session.api().state.listHeld({}, signal)).steps.length),
    [],
    { everyMs: 5000 },
  );
  useEffect(() => closeDialogs, [place]);

  return (
    <div class="shell">
      <button type="button" class="button skip" onClick={() => main.current?.focus()}>
        Skip to the content
      </button>
      <header class="sidebar">
        <a class="brand" href={linkTo("workloads")}>
          <img src="/console/icon.svg" alt="" width="28" height="28" />
          Hostler
        </a>
        <nav aria-label="Main">
          {destinations.map(({ id, title, icon }) => (
            <a key={id} href={linkTo(id)} aria-current={id === current.id ? "page" : undefined}>
              <Icon name={icon} />
              {title}
              {id === "approvals" && Boolean(held.data) && <span class="count">{held.data}</span>}
            </a>
          ))}
        </nav>
        <div class="account">
          <div class="two-lines">
            <strong>{fleet ? team : "This machine"}</strong>
            <small>{fleet ? role : "owner"}</small>
          </div>
          <ThemeButton />
          <Button icon="leave" label="Sign out" onClick={signOut} />
        </div>
      </header>
      <main ref={main} tabIndex={-1}>
        <Boundary resetBy={place}>{pageAt(route, session)}</Boundary>
      </main>
      <Dialogs />
      <Toasts />
    </div>
  );
}
