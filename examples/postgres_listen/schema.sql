CREATE TABLE product (id bigint PRIMARY KEY, cents bigint NOT NULL);

-- A notice is delivered when its transaction commits, and equal notices of one transaction only once.
CREATE FUNCTION notify_product() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF TG_OP IN ('UPDATE', 'DELETE') THEN
        PERFORM pg_notify('product_changed', OLD.id::text);
    END IF;
    IF TG_OP IN ('INSERT', 'UPDATE') THEN
        PERFORM pg_notify('product_changed', NEW.id::text);
    END IF;
    IF TG_OP = 'TRUNCATE' THEN
        PERFORM pg_notify('product_changed', 'all');
    END IF;
    RETURN NULL;
END $$;

CREATE TRIGGER notify_row AFTER INSERT OR UPDATE OR DELETE ON product
    FOR EACH ROW EXECUTE FUNCTION notify_product();
CREATE TRIGGER notify_truncate AFTER TRUNCATE ON product
    EXECUTE FUNCTION notify_product();

INSERT INTO product VALUES (1, 250), (2, 400);
