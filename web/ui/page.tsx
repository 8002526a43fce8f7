import type { ComponentChildren, VNode } from "preact";
import { useEffect } from "preact/hooks";

interface PageProps {
  title: string;
  above?: [title: string, link: string];
  status?: ComponentChildren;
  summary?: ComponentChildren;
  actions?: ComponentChildren;
  children: ComponentChildren;
}

export function Page({ title, above, status, summary, actions, children }: PageProps): VNode {
  useEffect(() => {
    document.title = `${title} · Hostler`;
  }, [title]);
  return (
    <div class="page stack">
      <header class="page-head">
        <div class="grow">
          <div class="row">
            {above && (
              <a class="above" href={above[1]}>
                {above[0]}
              </a>
            )}
            <h1>{title}</h1>
            {status}
          </div>
          {summary && <p class="muted">{summary}</p>}
        </div>
        <div class="row">{actions}</div>
      </header>
      {children}
    </div>
  );
}

export interface Tab {
  id: string;
  title: string;
  count?: number | undefined;
}

/** `base` is the link that a tab's id is added to. */
export function Tabs({ base, tabs, current }: { base: string; tabs: Tab[]; current: string }): VNode {
  return (
    <nav class="tabs" aria-label="Sections">
      {tabs.map(({ id, title, count }) => (
        <a key={id} href={`${base}/${id}`} aria-current={id === current ? "page" : undefined}>
          {title}
          {Boolean(count) && <span class="count">{count}</span>}
        </a>
      ))}
    </nav>
  );
}

interface CardProps {
  title?: ComponentChildren;
  actions?: ComponentChildren;
  children: ComponentChildren;
}

export function Card({ title, actions, children }: CardProps): VNode {
  return (
    <section class="card">
      {(title || actions) && (
        <header>
          {typeof title === "string" ? <h2>{title}</h2> : title}
          {actions && <div class="row">{actions}</div>}
        </header>
      )}
      {children}
    </section>
  );
}

/** Those without a value are left out. */
export function Facts({ facts }: { facts: Record<string, ComponentChildren> }): VNode {
  return (
    <dl class="facts">
      {Object.entries(facts)
        .filter(([, value]) => value)
        .map(([name, value]) => (
          <div key={name}>
            <dt>{name}</dt>
            <dd>{value}</dd>
          </div>
        ))}
    </dl>
  );
}

export function Figures({ figures }: { figures: Record<string, number | string> }): VNode {
  return (
    <dl class="figures">
      {Object.entries(figures).map(([name, value]) => (
        <div key={name} class="card">
          <dt>{name}</dt>
          <dd>{value}</dd>
        </div>
      ))}
    </dl>
  );
}

export function TwoLines({ first, second }: { first: ComponentChildren; second?: ComponentChildren }): VNode {
  return (
    <div class="two-lines">
      <span>{first}</span>
      {second && <small>{second}</small>}
    </div>
  );
}
