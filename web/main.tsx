import "./styles/index.css";
import { render, type VNode } from "preact";
import { useCallback, useEffect, useState } from "preact/hooks";
import { hasCode } from "../src/wire/errors.js";
import { App } from "./app.js";
import { Login } from "./login.js";
import { type Session, SessionContext, signIn, storedToken, takeLinkToken } from "./session.js";
import { forget } from "./storage.js";
import { Loading } from "./ui/states.js";
import { applyTheme } from "./ui/theme.js";

type Stage = { is: "checking" } | { is: "out"; error?: unknown } | { is: "in"; session: Session; token: string };

function Console(): VNode {
  const [stage, setStage] = useState<Stage>({ is: "checking" });
  const enter = useCallback(async (token: string, stay = false): Promise<void> => {
    const fail = (error: unknown): void => {
      if (hasCode(error, "unauthenticated") && storedToken() === token) forget("token");
      setStage({ is: "out", error });
    };
    await signIn(token, stay, fail).then((session) => setStage({ is: "in", session, token }), fail);
  }, []);

  useEffect(() => {
    const first = takeLinkToken() ?? storedToken();
    if (first) void enter(first);
    else setStage({ is: "out" });
    // A link that is pasted over an open console loads no new page.
    const watch = (): void => {
      const token = takeLinkToken();
      if (token) void enter(token);
    };
    addEventListener("hashchange", watch);
    return () => removeEventListener("hashchange", watch);
  }, [enter]);

  if (stage.is === "checking") return <Loading />;
  if (stage.is === "out") return <Login error={stage.error} enter={enter} />;
  return (
    <SessionContext.Provider key={stage.token} value={stage.session}>
      <App />
    </SessionContext.Provider>
  );
}

applyTheme();
render(<Console />, document.body.appendChild(document.createElement("div")));
