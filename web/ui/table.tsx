import type { ComponentChildren, VNode } from "preact";

export interface Column<Row> {
  title: string;
  cell(row: Row): ComponentChildren;
  /** `extra` is left out on a narrow screen, `prose` wraps, and `actions` has no visible title. */
  kind?: "extra" | "prose" | "extra prose" | "actions";
}

interface Props<Row> {
  label: string;
  rows: readonly Row[];
  keyOf(row: NoInfer<Row>): string;
  columns: (Column<NoInfer<Row>> | false)[];
  empty?: VNode;
}

export function Table<Row>({ label, rows, keyOf, columns, empty }: Props<Row>): VNode {
  if (rows.length === 0 && empty) return empty;
  const shown = columns.filter((column) => column !== false);
  return (
    <div class="scroller">
      <table aria-label={label}>
        <thead>
          <tr>
            {shown.map(({ title, kind }) => (
              <th key={title} scope="col" class={kind}>
                <span>{title}</span>
              </th>
            ))}
          </tr>
        </thead>
        <tbody>
          {rows.map((row) => (
            <tr key={keyOf(row)}>
              {shown.map(({ title, kind, cell }) => (
                <td key={title} class={kind}>
                  {cell(row)}
                </td>
              ))}
            </tr>
          ))}
        </tbody>
      </table>
    </div>
  );
}
