// A bot whose logic is Lua. One VM holds its code, and the state that it returns goes into its next event.
import { createApp } from "tidelock";
import { defaultUser, demoConfig } from "./demo/config.js";

const BOT = `
  function on_event(state, event)
    if event.type == "build_failed" then
      state.failures = (state.failures or 0) + 1
      if state.failures == 2 then
        state.todo_id = assert(work.todo.create({ title = "Fix the build: " .. event.reason, priority = 3 })).id
        print("opened a todo")
      end
    elseif state.todo_id then
      print("closed: " .. assert(work.todo.update({ id = state.todo_id, done = true })).title)
      return {}
    end
    return state
  end`;

const EVENTS = [
  { type: "build_failed", reason: "lint" },
  { type: "build_failed", reason: "tests" },
  { type: "build_passed" },
];

const app = await createApp(demoConfig());
const bot = app.open({ ...defaultUser, only: ["work.todo.*"] });
await bot.eval(BOT);

let state: unknown = {};
for (const event of EVENTS) {
  const { result, error, output = [] } = await bot.call("on_event", state, event);
  if (error) throw new Error(error.message);
  state = result;
  console.log(`${event.type} → ${JSON.stringify(state)} ${output.join()}`.trim());
}

await bot.close();
await app.close();
