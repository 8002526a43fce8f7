import { runTool } from "../linux/tool.js";

/** Has umoci make an empty image, and skopeo read it. */
export async function tryOciTools(scratch: string): Promise<void> {
  const options = { purpose: "make and read an empty image", cwd: scratch };
  await runTool(["umoci", "init", "--layout", "made"], options);
  await runTool(["umoci", "new", "--image", "made:empty"], options);
  await runTool(["skopeo", "inspect", "--raw", "oci:made:empty"], options);
}
