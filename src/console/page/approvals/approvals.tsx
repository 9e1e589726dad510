import { useEffect } from "preact/hooks";
import { Notice } from "../../../ui/parts.js";
import { figure, moment } from "../../../ui/words.js";
import { type Answer, type Loading, useAnswer } from "../client.js";
import { Empty, Heading, Loaded, Paged, RunLink } from "../parts.js";
import { Question } from "./question.js";

const NO_STORE = "The configuration has no `store`, so only runs that you start in Try show here.";

export function Approvals(props: {
  open: Loading<Answer<"questions">>;
  chosen: string | undefined;
  hasStore: boolean;
}) {
  const { open, chosen, hasStore } = props;
  const question = useAnswer("question", chosen ? { id: chosen } : undefined);
  const oldest = open.value?.questions[0]?.id;
  useEffect(() => {
    if (!chosen && oldest) location.replace(`#approvals/${oldest}`);
  }, [chosen, oldest]);

  const split = ({ questions, unlisted }: Answer<"questions">) => (
    <div class="split">
      <nav class="card" aria-label="Waiting runs">
        <Paged items={questions} size={15}>
          {(page) => (
            <ul class="picks">
              {page.map((each) => (
                <li key={each.id}>
                  <RunLink
                    href={`#approvals/${each.id}`}
                    isCurrent={each.id === chosen}
                    run={each}
                    code={each.calls.join(", ")}
                  >
                    {moment(each.startedAt)}
                  </RunLink>
                </li>
              ))}
            </ul>
          )}
        </Paged>
        {questions.length === 0 && <p class="loading">Nothing else is waiting.</p>}
        {unlisted > 0 && <p class="loading">{figure(unlisted)} more show once these are settled.</p>}
      </nav>
      <Loaded from={question}>
        {(value) => (
          <Question
            key={`${value.id} ${value.round}`}
            question={value}
            listed={questions.find(({ id }) => id === value.id)}
            isGone={
              !unlisted &&
              Number(open.askedAt) > Number(question.settledAt) &&
              !questions.some(({ id }) => id === value.id)
            }
            onDecided={open.reload}
            onReread={question.reload}
          />
        )}
      </Loaded>
    </div>
  );
  return (
    <>
      <Heading
        title="Approvals"
        text="Runs that wait for a person. If a change would differ from the one that you approve, you are asked again."
      />
      {!hasStore && <Notice text={NO_STORE} />}
      <Loaded from={open}>
        {(answer) =>
          chosen || answer.questions.length ? (
            split(answer)
          ) : (
            <Empty
              title="Nothing is waiting"
              text="A run shows here when it makes a write that is listed under `approve`."
            />
          )
        }
      </Loaded>
    </>
  );
}
