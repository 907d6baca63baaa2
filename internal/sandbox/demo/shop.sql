-- A small shop. Every row is made up from its number.
CREATE TABLE customers (
    id   integer PRIMARY KEY,
    name text NOT NULL
);
CREATE TABLE orders (
    id          bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    customer_id integer NOT NULL REFERENCES customers,
    status      text NOT NULL,
    total       numeric(10, 2) NOT NULL,
    created_at  timestamptz NOT NULL
);
CREATE INDEX ON orders (created_at);
CREATE TABLE order_items (
    order_id bigint NOT NULL REFERENCES orders,
    line     integer NOT NULL,
    product  text NOT NULL,
    quantity integer NOT NULL,
    PRIMARY KEY (order_id, line)
);
CREATE TABLE page_views (
    id        bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    path      text NOT NULL,
    client    jsonb NOT NULL,
    viewed_at timestamptz NOT NULL
);
CREATE INDEX ON page_views (viewed_at);

-- Tickets have no policy, so that there is one to write in the console.
CREATE TABLE tickets (
    id          integer PRIMARY KEY,
    customer_id integer NOT NULL REFERENCES customers,
    subject     text NOT NULL,
    opened_at   timestamptz NOT NULL
);
CREATE INDEX ON tickets (opened_at);
CREATE TABLE ticket_messages (
    id        integer PRIMARY KEY,
    ticket_id integer NOT NULL REFERENCES tickets,
    body      text NOT NULL
);
CREATE INDEX ON ticket_messages (ticket_id);

INSERT INTO customers SELECT n, 'Customer ' || n FROM generate_series(1, 2000) AS n;
INSERT INTO tickets
SELECT n, 1 + n * 37 % 2000, (ARRAY['Where is my parcel?', 'Wrong size', 'Invoice, please', 'Gift wrapping'])[1 + n % 4],
       now() - interval '1100 days' * (1 - sqrt(n / 6000.0))
FROM generate_series(1, 6000) AS n;
INSERT INTO ticket_messages
SELECT n, (n + 1) / 2, (ARRAY['Thank you, that is settled.', 'Could you look into this?'])[1 + n % 2]
FROM generate_series(1, 12000) AS n;

-- trade adds n orders, and two page views for each, between two ages. Like a growing shop's, most are recent.
CREATE FUNCTION trade(n integer, oldest interval, newest interval) RETURNS void LANGUAGE sql AS $$
    WITH placed AS (
        INSERT INTO orders (customer_id, status, total, created_at)
        SELECT 1 + floor(random() * 2000), CASE WHEN random() < 0.06 THEN 'refunded' ELSE 'delivered' END,
               5 + 300 * random() * random(), now() - oldest + (oldest - newest) * sqrt(i::float8 / n)
        FROM generate_series(1, n) AS i
        RETURNING id)
    INSERT INTO order_items
    SELECT id, line, (ARRAY['teapot', 'kettle', 'mug', 'strainer', 'tray', 'caddy', 'spoon'])[1 + id * line % 7], 1 + (id + line) % 4
    FROM placed, generate_series(1, 1 + id % 3) AS line;

    INSERT INTO page_views (path, client, viewed_at)
    SELECT (ARRAY['/', '/teapots', '/kettles', '/basket', '/checkout'])[1 + i % 5],
           jsonb_build_object('mobile', i % 3 > 0, 'language', (ARRAY['en', 'de', 'ja', 'pt'])[1 + i % 4]),
           now() - oldest + (oldest - newest) * sqrt(i::float8 / (2 * n))
    FROM generate_series(1, 2 * n) AS i;
$$;
