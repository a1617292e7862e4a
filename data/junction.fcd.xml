<?xml version="1.0" encoding="UTF-8"?>
<!-- Invented traffic at a crossroads, in the format of SUMO's floating-car data. -->
<fcd-export>
    <timestep time="0.00">
        <vehicle id="bus" x="-35.00" y="15.60" angle="90.00" speed="9.00"/>
        <vehicle id="car_east" x="-45.00" y="-1.60" angle="90.00" speed="13.00"/>
        <vehicle id="van_north" x="1.60" y="-42.00" angle="0.00" speed="14.00"/>
    </timestep>
    <timestep time="0.50">
        <vehicle id="bus" x="-30.50" y="15.60" angle="90.00" speed="9.00"/>
        <vehicle id="car_east" x="-38.50" y="-1.60" angle="90.00" speed="13.00"/>
        <vehicle id="van_north" x="1.60" y="-35.17" angle="0.00" speed="13.30"/>
    </timestep>
    <timestep time="1.00">
        <vehicle id="bus" x="-26.00" y="15.60" angle="90.00" speed="9.00"/>
        <vehicle id="car_east" x="-32.00" y="-1.60" angle="90.00" speed="13.00"/>
        <vehicle id="van_north" x="1.60" y="-28.70" angle="0.00" speed="12.60"/>
    </timestep>
    <timestep time="1.50">
        <vehicle id="bus" x="-21.50" y="15.60" angle="90.00" speed="9.00"/>
        <vehicle id="car_east" x="-25.50" y="-1.60" angle="90.00" speed="13.00"/>
        <vehicle id="car_west" x="43.16" y="1.60" angle="270.00" speed="11.45"/>
        <vehicle id="van_north" x="1.60" y="-22.57" angle="0.00" speed="11.90"/>
    </timestep>
    <timestep time="2.00">
        <vehicle id="bus" x="-17.00" y="15.60" angle="90.00" speed="9.00"/>
        <vehicle id="car_east" x="-19.00" y="-1.60" angle="90.00" speed="13.00"/>
        <vehicle id="car_west" x="37.40" y="1.60" angle="270.00" speed="11.60"/>
        <vehicle id="van_north" x="1.60" y="-16.80" angle="0.00" speed="11.20"/>
    </timestep>
    <timestep time="2.50">
        <vehicle id="bus" x="-12.50" y="15.60" angle="90.00" speed="9.00"/>
        <vehicle id="car_east" x="-12.50" y="-1.60" angle="90.00" speed="13.00"/>
        <vehicle id="car_west" x="31.56" y="1.60" angle="270.00" speed="11.75"/>
        <vehicle id="van_north" x="1.60" y="-11.38" angle="0.00" speed="10.50"/>
    </timestep>
    <timestep time="3.00">
        <vehicle id="bus" x="-8.00" y="15.60" angle="90.00" speed="9.00"/>
        <vehicle id="car_east" x="-6.00" y="-1.60" angle="90.00" speed="13.00"/>
        <vehicle id="car_west" x="25.65" y="1.60" angle="270.00" speed="11.90"/>
        <vehicle id="van_north" x="1.60" y="-6.30" angle="0.00" speed="9.80"/>
        <vehicle id="taxi" x="-1.60" y="36.70" angle="180.00" speed="10.20"/>
    </timestep>
    <timestep time="3.50">
        <vehicle id="bus" x="-3.50" y="15.60" angle="90.00" speed="9.00"/>
        <vehicle id="car_east" x="0.50" y="-1.60" angle="90.00" speed="13.00"/>
        <vehicle id="car_west" x="19.66" y="1.60" angle="270.00" speed="12.05"/>
        <vehicle id="van_north" x="1.60" y="-1.57" angle="0.00" speed="9.10"/>
        <vehicle id="taxi" x="-1.60" y="31.68" angle="180.00" speed="9.90"/>
    </timestep>
    <timestep time="4.00">
        <vehicle id="bus" x="1.00" y="15.60" angle="90.00" speed="9.00"/>
        <vehicle id="car_east" x="7.00" y="-1.60" angle="90.00" speed="13.00"/>
        <vehicle id="car_west" x="13.60" y="1.60" angle="270.00" speed="12.20"/>
        <vehicle id="van_north" x="1.60" y="2.80" angle="0.00" speed="8.40"/>
        <vehicle id="taxi" x="-1.60" y="26.80" angle="180.00" speed="9.60"/>
    </timestep>
    <timestep time="4.50">
        <vehicle id="bus" x="5.50" y="15.60" angle="90.00" speed="9.00"/>
        <vehicle id="car_east" x="13.50" y="-1.60" angle="90.00" speed="13.00"/>
        <vehicle id="car_west" x="7.46" y="1.60" angle="270.00" speed="12.35"/>
        <vehicle id="van_north" x="1.60" y="6.83" angle="0.00" speed="7.70"/>
        <vehicle id="taxi" x="-1.60" y="22.07" angle="180.00" speed="9.30"/>
    </timestep>
    <timestep time="5.00">
        <vehicle id="bus" x="10.00" y="15.60" angle="90.00" speed="9.00"/>
        <vehicle id="car_east" x="20.00" y="-1.60" angle="90.00" speed="13.00"/>
        <vehicle id="car_west" x="1.25" y="1.60" angle="270.00" speed="12.50"/>
        <vehicle id="van_north" x="1.60" y="10.50" angle="0.00" speed="7.00"/>
        <vehicle id="taxi" x="-1.60" y="17.50" angle="180.00" speed="9.00"/>
    </timestep>
    <timestep time="5.50">
        <vehicle id="bus" x="14.50" y="15.60" angle="90.00" speed="9.00"/>
        <vehicle id="car_east" x="26.50" y="-1.60" angle="90.00" speed="13.00"/>
        <vehicle id="car_west" x="-5.04" y="1.60" angle="270.00" speed="12.65"/>
        <vehicle id="van_north" x="1.60" y="13.83" angle="0.00" speed="6.30"/>
        <vehicle id="taxi" x="-1.60" y="13.07" angle="180.00" speed="8.70"/>
    </timestep>
    <timestep time="6.00">
        <vehicle id="bus" x="19.00" y="15.60" angle="90.00" speed="9.00"/>
        <vehicle id="car_east" x="33.00" y="-1.60" angle="90.00" speed="13.00"/>
        <vehicle id="car_west" x="-11.40" y="1.60" angle="270.00" speed="12.80"/>
        <vehicle id="van_north" x="1.60" y="16.80" angle="0.00" speed="5.60"/>
        <vehicle id="taxi" x="-1.60" y="8.80" angle="180.00" speed="8.40"/>
    </timestep>
    <timestep time="6.50">
        <vehicle id="bus" x="23.50" y="15.60" angle="90.00" speed="9.00"/>
        <vehicle id="car_east" x="39.50" y="-1.60" angle="90.00" speed="13.00"/>
        <vehicle id="car_west" x="-17.84" y="1.60" angle="270.00" speed="12.95"/>
        <vehicle id="van_north" x="1.60" y="19.43" angle="0.00" speed="4.90"/>
        <vehicle id="taxi" x="-1.60" y="4.67" angle="180.00" speed="8.10"/>
    </timestep>
    <timestep time="7.00">
        <vehicle id="bus" x="28.00" y="15.60" angle="90.00" speed="9.00"/>
        <vehicle id="car_east" x="46.00" y="-1.60" angle="90.00" speed="13.00"/>
        <vehicle id="car_west" x="-24.35" y="1.60" angle="270.00" speed="13.10"/>
        <vehicle id="van_north" x="1.60" y="21.70" angle="0.00" speed="4.20"/>
        <vehicle id="taxi" x="-1.60" y="0.70" angle="180.00" speed="7.80"/>
    </timestep>
    <timestep time="7.50">
        <vehicle id="bus" x="32.50" y="15.60" angle="90.00" speed="9.00"/>
        <vehicle id="car_west" x="-30.94" y="1.60" angle="270.00" speed="13.25"/>
        <vehicle id="van_north" x="1.60" y="23.62" angle="0.00" speed="3.50"/>
        <vehicle id="taxi" x="-1.60" y="-3.12" angle="180.00" speed="7.50"/>
    </timestep>
    <timestep time="8.00">
        <vehicle id="bus" x="37.00" y="15.60" angle="90.00" speed="9.00"/>
        <vehicle id="car_west" x="-37.60" y="1.60" angle="270.00" speed="13.40"/>
        <vehicle id="van_north" x="1.60" y="25.20" angle="0.00" speed="2.80"/>
        <vehicle id="taxi" x="-1.60" y="-6.80" angle="180.00" speed="7.20"/>
    </timestep>
    <timestep time="8.50">
        <vehicle id="bus" x="41.50" y="15.60" angle="90.00" speed="9.00"/>
        <vehicle id="car_west" x="-44.34" y="1.60" angle="270.00" speed="13.55"/>
        <vehicle id="van_north" x="1.60" y="26.43" angle="0.00" speed="2.10"/>
        <vehicle id="taxi" x="-1.60" y="-10.33" angle="180.00" speed="6.90"/>
    </timestep>
    <timestep time="9.00">
        <vehicle id="bus" x="46.00" y="15.60" angle="90.00" speed="9.00"/>
        <vehicle id="car_west" x="-51.15" y="1.60" angle="270.00" speed="13.70"/>
        <vehicle id="van_north" x="1.60" y="27.30" angle="0.00" speed="1.40"/>
        <vehicle id="taxi" x="-1.60" y="-13.70" angle="180.00" speed="6.60"/>
    </timestep>
    <timestep time="9.50">
        <vehicle id="bus" x="50.50" y="15.60" angle="90.00" speed="9.00"/>
        <vehicle id="car_west" x="-58.04" y="1.60" angle="270.00" speed="13.85"/>
        <vehicle id="van_north" x="1.60" y="27.83" angle="0.00" speed="0.70"/>
        <vehicle id="taxi" x="-1.60" y="-16.93" angle="180.00" speed="6.30"/>
    </timestep>
    <timestep time="10.00">
        <vehicle id="bus" x="55.00" y="15.60" angle="90.00" speed="9.00"/>
        <vehicle id="car_west" x="-65.00" y="1.60" angle="270.00" speed="14.00"/>
        <vehicle id="van_north" x="1.60" y="28.00" angle="0.00" speed="0.00"/>
        <vehicle id="taxi" x="-1.60" y="-20.00" angle="180.00" speed="6.00"/>
    </timestep>
</fcd-export>
