// Stands in for the `koffi` package in the guest bundle: the runtime carries only the addon, beside the bundle.
const addon = { exports: {} };
process.dlopen(addon, `${process.argv[1]?.replace(/[^/]*$/, "")}koffi.node`);

export default addon.exports;
