// E2B's snapshots are our templates, and a snapshot's id is the template's name.
import * as z from "zod/mini";
import { HostlerError } from "../../../wire/errors.js";
import { maybe, text } from "../../../wire/fields.js";
import type { Template } from "../../../wire/gen/hostler/v1/sandbox_pb.js";
import { pageOf } from "./paging.js";
import { bodyOf, type Route } from "./route.js";

const naming = z.strictObject({ name: maybe(text) });

function describe({ name }: Template): object {
  return { snapshotID: name, names: [name] };
}

/** A name that is in use goes to the new snapshot, as it does at E2B. */
export const take: Route = async (asked) => {
  const name = (await bodyOf(asked, naming)).name ?? "";
  return [201, describe(await asked.api.sandboxes.snapshot({ sandbox: asked.subject, name, replace: true }))];
};

export const list: Route = async ({ api, call }) => {
  const [source, wanted] = [call.query.get("sandboxID"), call.query.get("name")];
  const { templates } = await api.sandboxes.listTemplates({});
  const matching = templates.filter(
    ({ sandbox, name }) => (!source || sandbox === source) && (!wanted || name === wanted),
  );
  return [200, pageOf(call, matching, ({ name }) => name).map(describe)];
};

export const remove: Route = async ({ api, subject: name }) => {
  if ((await api.sandboxes.deleteTemplate({ name })).existed) return [204];
  throw new HostlerError("template_not_found", `there is no snapshot "${name}"`);
};

/** For `Template.exists`, which programs ask before they would build one. */
export const exists: Route = async ({ api, subject: wanted }) => {
  const [{ templates }, { images }] = await Promise.all([api.sandboxes.listTemplates({}), api.storage.listImages({})]);
  const found =
    templates.some(({ name }) => name === wanted) ||
    images.some(({ name }) => name === wanted || name === `${wanted}:latest`);
  if (found) return [200, { templateID: wanted, public: false }];
  throw new HostlerError("template_not_found", `there is no template or image "${wanted}"`);
};
