import asyncio

from halfwidth.runtime.worker.abreast import Abreast


def test_a_task_that_is_ahead_lets_the_other_catch_up_but_is_never_stuck():
    async def race():
        abreast, order = Abreast(), []
        await abreast.wait("slow", 0, 10)

        async def read(task, start, end):
            await abreast.wait(task, start, end)
            order.append(task)

        await asyncio.gather(read("fast", 50, 60), read("slow", 10, 55))
        await read("fast", 1000, 1010)
        return order

    assert asyncio.run(race()) == ["slow", "fast", "fast"]
