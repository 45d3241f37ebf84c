"""A relay on loopback that lets an action's blobs through, and never its result: `hold_result.py PORT OUTPUT`.

It prints its own port, and then `held` once a client has sent a result with the file OUTPUT. It knows that result by
its bytes, which are the same over gRPC and HTTP.
"""

import asyncio
import contextlib
import re
import sys

# In a result, a digest follows the path. In a Command, which has the path too, none does.
RESULT = re.compile(re.escape(sys.argv[2].encode()) + rb"\x12.\n@", re.DOTALL)


async def forward(source: asyncio.StreamReader, target: asyncio.StreamWriter) -> None:
    recent = b""
    with contextlib.closing(target), contextlib.suppress(ConnectionError):
        while data := await source.read(1 << 16):
            recent = recent[-1024:] + data
            if RESULT.search(recent):
                print("held", flush=True)
                await asyncio.Event().wait()
            target.write(data)
            await target.drain()


async def relay(from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
    from_server, to_server = await asyncio.open_connection("127.0.0.1", int(sys.argv[1]))
    await asyncio.gather(forward(from_client, to_server), forward(from_server, to_client))


async def main() -> None:
    server = await asyncio.start_server(relay, "127.0.0.1", 0)
    print(server.sockets[0].getsockname()[1], flush=True)
    await server.serve_forever()


asyncio.run(main())
