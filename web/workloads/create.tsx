import type { VNode } from "preact";
import { HostlerError } from "../../src/wire/errors.js";
import { parseMegabytes } from "../../src/wire/units.js";
import { go, linkTo } from "../router.js";
import { useSession } from "../session.js";
import { Field, type Fields } from "../ui/controls.js";
import { FormDialog, type Submission } from "../ui/dialog.js";
import { useQuery } from "../ui/query.js";

function megabytes(what: string, text = ""): number {
  const size = text ? parseMegabytes(text) : 0;
  if (size !== undefined) return size;
  throw new HostlerError("invalid_request", `give the ${what} with its unit, such as 512m or 2g`);
}

/** With `host`, the sandbox goes there. */
export function CreateSandbox({ host }: { host: string }): VNode {
  const { api, fleet, team } = useSession();
  // These only help to fill the form in, so it does without any that fails.
  const images = useQuery((signal) => api(host).storage.listImages({}, signal), []).data?.images;
  const templates = useQuery((signal) => api(host).sandboxes.listTemplates({}, signal), []).data?.templates ?? [];
  const hosts = useQuery(
    async (signal) => (fleet && !host ? (await api().fleet.listHosts({ pageSize: 1000 }, signal)).hosts : []),
    [],
  ).data?.filter((each) => each.team === team && each.state === "online" && !each.draining);

  const create = async (fields: Fields, { signal, progress }: Submission): Promise<void> => {
    const { name, image, template, driver, network, cpus, memory, disk } = fields;
    const limits = { cpus: Number(cpus), memoryMb: megabytes("memory", memory), diskMb: megabytes("disk", disk) };
    const request = { name, image, template, driver, network, limits };
    for await (const { event } of api(fields.host || host).sandboxes.createWithProgress(request, signal)) {
      if (event.case === "step") progress(event.value);
      else if (event.case === "sandbox") go(linkTo("sandboxes", event.value.id));
    }
  };

  return (
    <FormDialog title="New sandbox" submit="Create" work={create}>
      <Field label="Name" name="name" placeholder="Optional" autofocus />
      <div class="fields">
        <Field label="Image" name="image" placeholder="minimal" suggestions={images?.map(({ name }) => name)} />
        {templates.length > 0 && (
          <Field
            label="Or template"
            name="template"
            choices={[["", "None"], ...templates.map(({ name }): [string, string] => [name, name])]}
          />
        )}
      </div>
      <div class="fields">
        <Field
          label="Driver"
          name="driver"
          choices={[
            ["", "Default"],
            ["container", "Container"],
            ["vm", "MicroVM"],
          ]}
        />
        <Field
          label="Network"
          name="network"
          choices={[
            ["", "Default"],
            ["public", "The internet"],
            ["none", "None"],
          ]}
        />
      </div>
      <div class="fields">
        <Field label="CPUs" name="cpus" type="number" min={0.01} step="any" placeholder="1" />
        <Field label="Memory" name="memory" placeholder="512m" />
        <Field label="Disk" name="disk" placeholder="5g" />
      </div>
      {hosts && hosts.length > 0 && (
        <Field
          label="Host"
          name="host"
          choices={[["", "Wherever there is room"], ...hosts.map(({ id, name }): [string, string] => [id, name || id])]}
        />
      )}
    </FormDialog>
  );
}
