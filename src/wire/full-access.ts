// What `join`, `doctor`, the hub's host list and the console say of a host whose `remote_access` is "full".

export const FULL_ACCESS_RISK = "the hub can erase any instance's files, and run commands in it, with no signature";

export const FULL_ACCESS_REMEDY =
  'on the host, set [agent] operator_key from "hostler job keygen", or remote_access = "operate", and run "hostler shutdown"';
