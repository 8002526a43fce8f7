// Lists of the parts of trial.mjs.

/** What every host must do. */
export const HOST_PARTS = ["start", "doctor", "images", "limit", "port", "backup"];

/** What depends on how the package was installed. */
export const PACKAGE_PARTS = ["run", "sdk", "ui", "mcp", "hub"];
