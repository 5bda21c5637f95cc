-- wrk's script. Its arguments are the pad's file, and then each class's share and number of objects.

local pad, classes, threads = nil, {}, {}
wrong, example = 0, ""

function setup(thread) table.insert(threads, thread) end

function init(args)
  pad = assert(io.open(args[1], "rb")):read("*a")
  math.randomseed(os.time() * 65536 + tonumber(wrk.port))
  for i = 2, #args, 2 do
    table.insert(classes, { share = tonumber(args[i]), objects = tonumber(args[i + 1]) })
  end
end

function request()
  local draw, first = math.random(0, 999), 0
  for _, class in ipairs(classes) do
    draw = draw - class.share
    if draw < 0 then return wrk.format("GET", "/" .. first + math.random(0, class.objects - 1)) end
    first = first + class.objects
  end
end

function response(status, headers, body)
  local offset, length = (headers["Soak-Slice"] or ""):match("(%d+) (%d+)")
  if status ~= 200 or not offset or body ~= pad:sub(offset + 1, offset + length) then
    wrong = wrong + 1
    example = string.format("status %d with %d bytes (%s)", status, #(body or ""), headers["Cache-Status"] or "")
  end
end

function done(summary, latency)
  local e = summary.errors
  print(string.format("result %d %d %d %d %d %q", summary.requests, summary.duration, latency:percentile(99),
    e.connect + e.read + e.write + e.timeout, threads[1]:get("wrong"), threads[1]:get("example")))
end
