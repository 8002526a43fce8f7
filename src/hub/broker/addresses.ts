import * as z from "zod";
import { type BrokerSettings, connectTo } from "../../broker/broker.js";
import { HostlerError, messageOf } from "../../wire/errors.js";

const ANSWER_MS = 2000;
const answer = z.object({ data: z.object({ connections: z.array(z.object({ ip: z.string() })) }) });

/** Where the brokers see a host. Nothing that the host says has a part in it. `settings` are the system account's. */
export async function observedAddress(settings: BrokerSettings, license: string): Promise<string> {
  const unknown = (reason: string): HostlerError =>
    new HostlerError("agent_unreachable", `the broker does not say where ${license} is (${reason})`);
  const failed = (error: unknown): never => {
    throw unknown(`${messageOf(error)}; the hub needs a user in its system account, as --nats-users gives it`);
  };
  const connection = await connectTo(settings).catch(failed);
  const ask = async (): Promise<string | undefined> => {
    const [question, options] = [JSON.stringify({ user: license, auth: true }), { maxWait: ANSWER_MS }];
    for await (const reply of await connection.requestMany("$SYS.REQ.SERVER.PING.CONNZ", question, options)) {
      const address = answer.safeParse(reply.json()).data?.data.connections.at(-1)?.ip;
      if (address) return address;
    }
    return undefined;
  };
  const address = await ask()
    .catch(failed)
    .finally(() => connection.close());
  if (address) return address;
  throw unknown("it is not connected");
}
